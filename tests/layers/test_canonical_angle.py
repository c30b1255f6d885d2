import numpy as np
import pytest
from asymmetry import asymmetry, noise

from ticnn_keras.layers.canonical_angle import CanonicalAngle

ROWS, COLUMNS = np.indices((32, 32)) - 15.5


def blobs(degrees):
    """Two unequal blobs on a background of -1, drawn exactly at this angle."""
    image = np.full((32, 32), -1.0)
    for height, radius, start in ((2, 8, 10), (1, 6, 130)):
        angle = np.radians(start + degrees)
        squared = (ROWS - radius * np.sin(angle)) ** 2 + (COLUMNS - radius * np.cos(angle)) ** 2
        image += height * np.exp(-squared / 12)
    return image[None, ..., None].astype("float32")


def distance_up_to_quarter_turns(a, b):
    return min(np.abs(np.rot90(a, turns, (1, 2)) - b).max() for turns in range(4))


@pytest.mark.parametrize("options", [{}, {"centring": False, "crop": 28, "size": 20}])
@pytest.mark.parametrize("degrees", [20, 45, 118, 250])
def test_every_angle_gives_the_same_image_up_to_quarter_turns(degrees, options):
    layer = CanonicalAngle(**options)
    assert distance_up_to_quarter_turns(layer(blobs(degrees)), layer(blobs(0))) < 0.1
    assert distance_up_to_quarter_turns(blobs(degrees), blobs(0)) > 0.5


@pytest.mark.parametrize("centring", [True, False])
@pytest.mark.parametrize("size", [15, 16])
def test_it_is_equivariant_under_dih4(size, centring):
    layer, x = CanonicalAngle(centring=centring), noise(3, size, size, 2)
    assert asymmetry(layer, x, "dih4") < 1e-4
    assert asymmetry(lambda x: layer(np.roll(x, 1, axis=1)), x, "dih4") > 0.1


def test_a_misplaced_spot_is_moved_to_the_middle():
    def spot(row):
        squared = (ROWS - row) ** 2 + COLUMNS**2
        return (2 * np.exp(-squared / 18) - 1)[None, ..., None].astype("float32")

    assert np.abs(CanonicalAngle()(spot(1.5)) - spot(0)).max() < 0.1
    assert np.abs(CanonicalAngle(centring=False)(spot(1.5)) - spot(0)).max() > 0.5


def test_training_images_can_keep_their_angle():
    kept = CanonicalAngle(centring=False, in_training=False)(blobs(30), training=True)
    rotated = CanonicalAngle(centring=False)(blobs(30), training=True)
    assert np.abs(kept - blobs(30)).max() < 0.1
    assert distance_up_to_quarter_turns(rotated, blobs(30)) > 0.5


@pytest.mark.parametrize(("crop", "size"), [(None, None), (28, None), (26, 20), (24, 31)])
def test_training_and_scoring_see_the_same_grid(crop, size):
    # Stripes along an axis are at their canonical angle already.
    stripes = np.cos(COLUMNS / 2)[None, ..., None].astype("float32")
    layer = CanonicalAngle(crop=crop, size=size, centring=False, in_training=False)
    scored, trained = layer(stripes), layer(stripes, training=True)
    assert scored.shape == layer.compute_output_shape(stripes.shape)
    # Enlarging repeats the crop's outermost pixels in training.
    np.testing.assert_allclose(scored[:, 1:-1, 1:-1], trained[:, 1:-1, 1:-1], atol=1e-4)


@pytest.mark.parametrize("crop", [34, 29])
def test_a_crop_off_the_centre_is_refused(crop):
    with pytest.raises(ValueError, match="equal margins"):
        CanonicalAngle(crop=crop)(blobs(0))


@pytest.mark.parametrize("options", [{}, {"centring": False, "crop": 28, "size": 20}])
def test_only_the_disc_is_seen(options):
    corners = np.where(np.hypot(ROWS, COLUMNS) > 17, 1, 0).astype("float32")[None, ..., None]
    layer = CanonicalAngle(**options)
    np.testing.assert_array_equal(layer(blobs(30) + corners), layer(blobs(30)))


def test_a_nan_stays_in_its_own_image():
    x = np.concatenate([blobs(0), blobs(0)])
    x[0, 10, 10] = np.nan
    assert np.isnan(CanonicalAngle()(x)).any(axis=(1, 2, 3)).tolist() == [True, False]


@pytest.mark.parametrize("shape", [(1, 8, 6, 1), (1, 4, 4, 4, 1)])
def test_other_shapes_are_refused(shape):
    with pytest.raises(ValueError, match="square 2D"):
        CanonicalAngle()(noise(*shape))
