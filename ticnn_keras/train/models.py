"""The model that each fold starts with, and the symmetry of a trained one."""

from collections.abc import Iterator
from contextlib import contextmanager

import keras
import numpy as np

from ticnn_keras.data.input_spec import InputSpec
from ticnn_keras.data.intensities import Intensities
from ticnn_keras.errors import InputError
from ticnn_keras.layers import HUWindow
from ticnn_keras.layers.data_format import channels_last
from ticnn_keras.layers.standardization import ImageStandardization
from ticnn_keras.networks.architecture import FULL_GROUPS
from ticnn_keras.networks.banks import find_layout, invariance_group
from ticnn_keras.networks.build import build_classifier, canonical_angle_layer, seeded
from ticnn_keras.symmetry import Group, get_group
from ticnn_keras.train.own_model import StoredModel, wrapped
from ticnn_keras.train.recipe import Recipe
from ticnn_keras.verification.images import probe_images
from ticnn_keras.verification.measure import limits_of
from ticnn_keras.verification.precision import true_float32

MEASURED_IMAGES = 3
# A difference is rounding only if it is this much smaller than those between images.
ROUNDING_SHARE = 0.01


def new_model(
    recipe: Recipe,
    spec: InputSpec,
    classes: int,
    intensities: Intensities,
    initial: StoredModel | None,
    fold: int,
) -> keras.Model:
    """A classifier from stored values to probabilities. `intensities` are those of its fold."""
    seed = recipe.seed * recipe.folds + fold
    with seeded(seed), dtype_policy(recipe.dtype_policy), channels_last():
        if initial is not None and recipe.start_from:
            model = initial.load()
            if recipe.canonical_angle:
                model.get_layer("canonical_angle").in_training = _aligns_in_training(recipe)
            return model
        inputs = keras.Input(spec.shape, name="hu" if spec.hounsfield else "image")
        preprocessing = _scaling(recipe, intensities)
        if recipe.canonical_angle:
            preprocessing.append(_canonical_angle(recipe))
        if initial is not None:
            return wrapped(initial.load(), inputs, preprocessing, classes)
        return build_classifier(recipe.architecture, inputs, preprocessing, classes)


@contextmanager
def dtype_policy(name: str | None) -> Iterator[None]:
    """New layers take this policy for a while. None leaves Keras's own."""
    before = keras.config.dtype_policy()
    try:
        keras.config.set_dtype_policy(name or before)
    except ValueError:
        raise InputError(
            f'`dtype_policy` must be "float32", "mixed_float16" or "mixed_bfloat16", not {name!r}.'
        ) from None
    try:
        yield
    finally:
        keras.config.set_dtype_policy(before)


def group_of(model: keras.Model, examples: np.ndarray) -> Group | None:
    """The rotations and mirrors that leave a fold's model unchanged: as built, or as measured."""
    if find_layout(model) is not None:
        return invariance_group(model)
    value_range = float(examples.min()), float(examples.max())
    probes = probe_images(MEASURED_IMAGES, examples.shape[1:], value_range)
    images = np.concatenate([examples[:MEASURED_IMAGES], probes])
    network = keras.Model(model.input, model.get_layer("logits").output)
    full = get_group(FULL_GROUPS[images.ndim - 2])
    with true_float32():
        views = [np.stack([element.apply(image) for image in images]) for element in full.elements]
        logits = np.stack([network(view, training=False) for view in views])
    limit = min(
        limits_of(model).tolerance * np.abs(logits).max(),
        ROUNDING_SHARE * np.ptp(logits[0], axis=0).max(),
    )
    differences = np.abs(logits - logits[0]).max(axis=(1, 2))
    kept = [element for element, gap in zip(full.elements, differences, strict=True) if gap < limit]
    if len(kept) < 2 or get_group(kept).order != len(kept):
        return None
    return get_group(kept)


def _canonical_angle(recipe: Recipe) -> keras.Layer:
    return canonical_angle_layer(
        crop=recipe.canonical_crop,
        size=recipe.canonical_size,
        centring=recipe.centring,
        in_training=_aligns_in_training(recipe),
    )


def _aligns_in_training(recipe: Recipe) -> bool:
    """Augmentation can stand in for the canonical angle's rotation, but not for its centring."""
    return recipe.centring or recipe.rotation == "none"


def _scaling(recipe: Recipe, intensities: Intensities) -> list[keras.Layer]:
    # In float32 under any policy, since float16 cannot hold 16-bit values.
    if recipe.scaling == "window" and recipe.window:
        return [HUWindow(recipe.window, name="window", dtype="float32")]
    if recipe.scaling == "image":
        return [ImageStandardization(name="scaling", dtype="float32")]
    if recipe.scaling == "dataset":
        variance = [(deviation or 1.0) ** 2 for deviation in intensities.deviation]
        mean = list(intensities.mean)
        return [keras.layers.Normalization(-1, mean, variance, name="scaling", dtype="float32")]
    return []
