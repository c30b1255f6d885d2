"""Deciding everything about a run, and refusing what cannot work, before its folder is touched."""

import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import keras
import numpy as np

from ticnn_keras.data.assumptions import check_axes, check_window, whole_size
from ticnn_keras.data.input_spec import InputSpec
from ticnn_keras.data.intensities import Intensities, check_values, sample_inputs
from ticnn_keras.data.opening import open_all, require_fit
from ticnn_keras.data.patchset import PatchSet
from ticnn_keras.data.splits import Split, patient_key, split_patients
from ticnn_keras.errors import InputError, error_context
from ticnn_keras.layers import HUWindow
from ticnn_keras.networks.build import seeded
from ticnn_keras.run import INITIAL_MODEL, RECIPE, Run, has_other_split, open_run, read_manifest
from ticnn_keras.settings import differences, require
from ticnn_keras.storage import PathLike
from ticnn_keras.train import fine_tuning, own_model
from ticnn_keras.train.defaults import CT_WINDOW, SINGLE_CT_WINDOW, Task, defaults_for
from ticnn_keras.train.models import new_model
from ticnn_keras.train.own_model import StoredModel
from ticnn_keras.train.recipe import Recipe, changed, load_recipe, recipe_version
from ticnn_keras.train.stages import plan_stages


@dataclass(frozen=True)
class Plan:
    """`intensities` are those of each fold's training part. `initial` holds any given weights."""

    patches: PatchSet
    recipe: Recipe
    spec: InputSpec
    splits: list[Split]
    intensities: list[Intensities]
    initial: StoredModel | None

    @property
    def display_range(self) -> tuple[float, float]:
        if self.recipe.window:
            return self.recipe.window[0], self.recipe.window[-1]
        return self.intensities[0].low, self.intensities[0].high

    def new_model(self, fold: int, *, dtype_policy: str | None = None) -> keras.Model:
        recipe = replace(self.recipe, dtype_policy=dtype_policy or self.recipe.dtype_policy)
        classes = len(self.patches.class_names)
        return new_model(recipe, self.spec, classes, self.intensities[fold - 1], self.initial, fold)


@dataclass(frozen=True)
class Request:
    """What the user asked for. `model` is their own, if they gave an object."""

    images: PathLike | PatchSet
    recipe_file: PathLike | None
    settings: Mapping[str, Any]
    model: keras.Model | None

    def recipe(self, base: Recipe | None = None) -> Recipe:
        own = {} if self.model is None else {"model": INITIAL_MODEL}
        return load_recipe(self.recipe_file, base, **{**self.settings, **own})

    def open_images(self, recipe: Recipe, channels: int | None = None) -> PatchSet:
        return open_all(
            self.images,
            lambda longest_side: recipe.size or whole_size(longest_side),
            dims=recipe.dims,
            channels=channels if channels in (1, 3) else None,
        )


def plan_new_run(request: Request) -> Plan:
    asked = request.recipe()
    if asked.start_from:
        plan = _plan_fine_tuning(request, open_run(asked.start_from))
    elif asked.has_own_model:
        plan = _plan_own_model(request, asked)
    else:
        patches = request.open_images(asked)
        base = Recipe(dtype_policy=keras.config.dtype_policy().name)
        plan = _plan(patches, _resolved(request, base, patches), None)
    _check_images(plan, asked)
    with error_context(request.recipe_file) if request.recipe_file else nullcontext():
        plan_stages(plan.new_model(fold=1), plan.recipe)
    return plan


def plan_resumed_run(request: Request, folder: Path) -> Plan:
    """The run's own recipe stands in for the defaults, and the request must not change it."""
    manifest = read_manifest(folder)
    stored = changed(load_recipe(folder / RECIPE), {"dims": manifest["dims"]})
    patches = request.open_images(stored, manifest.get("channels", 1))
    require_same_data(folder, manifest, patches)
    stored = replace(stored, dtype_policy=stored.dtype_policy or "float32").for_patches(patches)
    with error_context(f"{folder}: was started with another recipe"):
        recipe = request.recipe(stored).for_patches(patches)
    if changes := differences(stored.to_table(), recipe.to_table()):
        raise InputError(
            f"{folder}: was started with another recipe ({'; '.join(changes)}). "
            "Resume it without the change, or with no recipe, which keeps the run's own. "
            "Or choose another folder."
        )
    initial = None
    if recipe.has_own_model or recipe.start_from:
        initial = StoredModel.of(own_model.private_copy(folder / INITIAL_MODEL))
        if request.model is not None and request.model.built:
            _require_same_layers(folder, request.model, initial.load())
    plan = _plan(patches, recipe, initial)
    if has_other_split(folder, patches, plan.splits):
        # The first runs told patient "a" from patient "A".
        return _plan(patches, recipe, initial, match_case=True)
    return plan


def require_same_data(folder: Path, manifest: Mapping[str, Any], patches: PatchSet) -> None:
    if manifest["data_fingerprint"] != patches.fingerprint:
        raise InputError(
            f"{folder}: was started on other data than {patches.path}. Resume it with the same "
            "patches, or choose another folder."
        )


def _plan_own_model(request: Request, asked: Recipe) -> Plan:
    model = own_model.private_copy(Path(asked.model) if request.model is None else request.model)
    base, channels = Recipe(), None
    if shape := own_model.declared_shape(model):
        size, channels = next(filter(None, shape[:-1]), None), shape[-1]
        base = changed(base, {"dims": len(shape) - 1, "size": size})
    patches = request.open_images(request.recipe(base), 1 if channels == 1 else None)

    scaling = own_model.own_scaling(model)
    if scaling is not None and asked.scaling is None and asked.window is None:
        base = replace(base, scaling="none")
        if isinstance(scaling, HUWindow):
            base = replace(base, window=scaling.edges)
    if base.window is None and request.recipe(base).is_for_ct(patches):
        has_room = channels == patches.channels * (len(CT_WINDOW) - 1)
        base = replace(base, window=CT_WINDOW if has_room else SINGLE_CT_WINDOW)
    recipe = _resolved(request, base, patches, given_weights=True)

    if not model.built:
        windows = len(recipe.window) - 1 if recipe.window and recipe.scaling == "window" else 1
        spec = recipe.input_spec(patches)
        side = recipe.canonical_size or recipe.canonical_crop or spec.size
        shape = (*[side] * spec.dims, patches.channels * windows)
        with seeded(recipe.seed):
            model(keras.Input(shape))
    return _plan(patches, _with_policy_of(model, recipe), StoredModel.of(model))


def _plan_fine_tuning(request: Request, source: Run) -> Plan:
    inherited = fine_tuning.inherited_recipe(source)
    if request.model is not None:
        raise InputError("`start_from` brings its own model. Leave out `model`.")
    fine_tuning.require_same_model(inherited, request.recipe(inherited))
    patches = request.open_images(inherited, source.input_spec.channels)
    require_fit(patches, source.input_spec)
    recipe = _resolved(request, inherited, patches, given_weights=True)
    model = fine_tuning.starting_model(source, patches.class_names, recipe.seed)
    plan = _plan(patches, _with_policy_of(model, recipe), StoredModel.of(model))
    check_values(patches, plan.spec, source.window, source.intensities)
    _warn_of_seen_patients(plan, source)
    return plan


def _resolved(
    request: Request, base: Recipe, patches: PatchSet, *, given_weights: bool = False
) -> Recipe:
    """The request, on top of the defaults for this kind of data."""
    ct = request.recipe(base).is_for_ct(patches)
    task = Task(ct, patches.dims, len(patches), given_weights, recipe_version(request.recipe_file))
    defaults = defaults_for(task)
    if given_weights:
        defaults = {key: defaults[key] for key in defaults if key not in fine_tuning.FIXED_KEYS}
    return request.recipe(changed(base, defaults)).for_patches(patches)


def _with_policy_of(model: keras.Model, recipe: Recipe) -> Recipe:
    """Given layers keep the policy that they were made with."""
    policy = own_model.dtype_policy_of(model)
    require(recipe, "dtype_policy", recipe.dtype_policy in (None, policy), f"the model's, {policy}")
    return replace(recipe, dtype_policy=policy)


def _plan(
    patches: PatchSet, recipe: Recipe, initial: StoredModel | None, *, match_case: bool = False
) -> Plan:
    spec = recipe.input_spec(patches)
    splits = split_patients(
        patches,
        validation_fraction=recipe.validation_fraction,
        folds=recipe.folds,
        seed=recipe.seed,
        match_case=match_case,
    )
    relative = recipe.scaling == "image"
    intensities = [
        Intensities.measure(sample_inputs(patches, spec, split.train), relative=relative)
        for split in splits
    ]
    return Plan(patches, recipe, spec, splits, intensities, initial)


def _check_images(plan: Plan, asked: Recipe) -> None:
    patches, window = plan.patches, plan.recipe.window
    if window is None and asked.dims is None and plan.initial is None:
        check_axes(patches)
    if window is not None:
        is_default = window in (CT_WINDOW, SINGLE_CT_WINDOW) and asked.window is None
        check_window(patches, window, "default" if is_default else "chosen")
        if not plan.recipe.start_from:
            check_values(patches, plan.spec, window, None)
    if plan.intensities[0].low == plan.intensities[0].high:
        raise InputError(f"{patches.path}: the model would see only blank images. Check them.")
    if patches.patient_ids is None and (patches.parts is None or plan.recipe.folds > 1):
        source = "`patient_ids`" if patches.files is None else "patients.csv (file, patient)"
        warnings.warn(
            f"{patches.path}: has no {source}, so each patch counts as a patient. If a patient "
            "has several, the validation metrics are too good. Add the ids.",
            stacklevel=4,
        )


def _warn_of_seen_patients(plan: Plan, source: Run) -> None:
    ids = plan.patches.patient_ids
    held_out = np.concatenate([part for s in plan.splits for part in (s.validation, s.test)])
    if ids is None:
        seen = plan.patches.fingerprint == source.data_fingerprint
    else:
        trained = set(map(patient_key, source.training_patients()))
        seen = any(patient_key(patient) in trained for patient in ids[held_out])
    if seen:
        warnings.warn(
            f"{source.path}: may have been trained on patients that are now held out, so the new "
            "run's metrics are too good. Evaluate it on other patients.",
            stacklevel=5,
        )


def _require_same_layers(folder: Path, given: keras.Model, stored: keras.Model) -> None:
    """Its weights may differ, since a script that is run again makes new ones."""
    if [w.shape for w in given.weights] != [w.shape for w in stored.weights]:
        raise InputError(
            f"{folder}: was started with another model than {given.name!r}. Resume it without "
            "`model`, or choose another folder."
        )
