"""The defaults that depend on the data, and on the version of the user's recipe."""

from pathlib import Path

import keras
import numpy as np
import pytest
import tiny

import ticnn_keras as ti
from ticnn_keras.data.patchset import PatchSet
from ticnn_keras.train import defaults, planning

FEW, MANY = 16, 24
WIDE_VIEW = Path(__file__).parents[2] / "training" / "wide-view.toml"
SMALL_MODEL = {"model": "five-equivariant", "architecture": tiny.ARCHITECTURE}


@pytest.fixture(autouse=True)
def few_patches_count_as_many(monkeypatch):
    monkeypatch.setattr(defaults, "MANY_PATCHES", MANY)


def patches(count=MANY):
    return PatchSet.from_arrays(**tiny.blobs(count, side=50))


def recipe_for(patches, file=None, **settings):
    settings = settings if "start_from" in settings else SMALL_MODEL | settings
    return planning.plan_new_run(planning.Request(patches, file, settings, None)).recipe


def test_a_run_with_the_wide_view_is_invariant_and_can_be_fine_tuned(tmp_path):
    settings = {"recipe": WIDE_VIEW, "epochs": 1, "report": False, **SMALL_MODEL}
    run = ti.train_run(patches(), tmp_path / "run", **settings)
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

    for rotation, expected in (("none", True), ("random", False)):
        request = planning.Request(
            others, None, {"start_from": run.path, "rotation": rotation}, None
        )
        model = planning.plan_new_run(request).new_model(fold=1)
        assert model.get_layer("canonical_angle").get_config()["in_training"] is expected


def test_an_unbuilt_own_model_is_built_for_what_the_wide_view_hands_on(tmp_path):
    own = keras.Sequential([keras.layers.Flatten(), keras.layers.Dense(2)])
    settings = {"recipe": WIDE_VIEW, "canonical_angle": True, "epochs": 1, "report": False}
    run = ti.train_run(patches(), tmp_path / "run", model=own, **settings)
    assert run.size == 48 and ti.predict(run, patches(4)).shape == (4,)


@pytest.mark.parametrize("count", [FEW, MANY])
def test_a_default_model_takes_the_batches_of_the_default_loader(count):
    plan = planning.plan_new_run(planning.Request(patches(count), None, SMALL_MODEL, None))
    images, _ = ti.data.loader(patches(count), subset="validation")[0]
    assert plan.new_model(fold=1).input_shape[1:] == images.shape[1:] == (32, 32, 1)


@pytest.mark.parametrize(("count", "expected"), [(FEW, (3, 0.2)), (MANY, (2, 0.1))])
def test_a_version_2_recipe_keeps_the_defaults_of_its_release(tmp_path, count, expected):
    (tmp_path / "r.toml").write_text("version = 2\nseed = 1")
    old, new = recipe_for(patches(count), tmp_path / "r.toml"), recipe_for(patches(count))
    assert (old.shift, old.consistency) == expected
    assert (old.size, old.centring, old.pipeline_loss) == (32, True, 0.3)
    assert (old.consistency_loss, new.consistency_loss) == ("squared", "divergence")
    assert not new.centring
