"""The defaults that depend on the data, and on the version of the user's recipe."""

import numpy as np
import pytest
import tiny

import ticnn_keras as ti
from ticnn_keras.data.patchset import PatchSet
from ticnn_keras.train import defaults, planning

FEW, MANY = 16, 24
SMALL_MODEL = {"model": "five-equivariant", "architecture": tiny.ARCHITECTURE}


@pytest.fixture(autouse=True)
def few_patches_count_as_many(monkeypatch):
    for module in (defaults, planning):
        monkeypatch.setattr(module, "MANY_PATCHES", MANY)


def patches(count=MANY, side=50, **arrays):
    return PatchSet.from_arrays(**tiny.blobs(count, side=side), **arrays)


def recipe_for(patches, file=None, **settings):
    settings = settings if "start_from" in settings else SMALL_MODEL | settings
    return planning.plan_new_run(planning.Request(patches, file, settings, None)).recipe


def test_many_patches_of_unknown_pixel_size_are_seen_wide_and_stay_so(tmp_path):
    run = ti.train_run(patches(), tmp_path / "run", epochs=1, report=False, **SMALL_MODEL)
    assert run.size == 48
    assert run.load_model().get_layer("canonical_angle").output.shape == (None, 32, 32, 3)

    images = tiny.blobs(4, side=50, seed=1)["images"]
    scores = ti.predict(run, PatchSet.from_arrays(images))
    turned = ti.predict(run, PatchSet.from_arrays(np.rot90(images, axes=(1, 2))))
    shifted = ti.predict(run, PatchSet.from_arrays(np.roll(images, 3, axis=1)))
    assert np.array_equal(scores, turned) and not np.array_equal(scores, shifted)

    (tmp_path / "r.toml").write_text("version = 2\nepochs = 1")
    others = PatchSet.from_arrays(**tiny.blobs(FEW, side=50, seed=2))
    tuned = recipe_for(others, tmp_path / "r.toml", start_from=run.path)
    assert (tuned.size, tuned.canonical_size, tuned.centring) == (48, 32, False)


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        ({"count": FEW}, {}),
        ({"side": 47}, {}),
        ({"spacing_mm": 0.7}, {}),
        ({}, {"size": 32}),
        ({}, {"spacing_mm": 0.7}),
        ({}, {"canonical_angle": False}),
        ({}, {"rotation": "none"}),
    ],
)
def test_any_other_ct_keeps_an_input_of_32_pixels(data, settings):
    recipe = recipe_for(patches(**data), **settings)
    assert (recipe.size, recipe.canonical_crop, recipe.canonical_size) == (32, None, None)


@pytest.mark.parametrize(("count", "expected"), [(FEW, (3, 0.2)), (MANY, (2, 0.1))])
def test_a_version_2_recipe_keeps_the_defaults_of_its_release(tmp_path, count, expected):
    (tmp_path / "r.toml").write_text("version = 2\nseed = 1")
    old, new = recipe_for(patches(count), tmp_path / "r.toml"), recipe_for(patches(count))
    assert (old.shift, old.consistency) == expected
    assert (old.size, old.centring, old.pipeline_loss) == (32, True, 0.3)
    assert (old.consistency_loss, new.consistency_loss) == ("squared", "divergence")
    assert not new.centring
