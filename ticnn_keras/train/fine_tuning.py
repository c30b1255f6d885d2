"""Starting from the model of an earlier run."""

from dataclasses import replace

import keras

from ticnn_keras.errors import InputError
from ticnn_keras.layers import SymmetricFlatten
from ticnn_keras.networks.banks import members
from ticnn_keras.networks.build import seeded
from ticnn_keras.private_apis import nested_layers
from ticnn_keras.run import RECIPE, Run
from ticnn_keras.train.own_model import layers_in_order
from ticnn_keras.train.recipe import Recipe, load_recipe

HEAD_LAYERS = (keras.layers.Dense, SymmetricFlatten)
# They are built into the model.
CANONICAL_KEYS = ("canonical_angle", "canonical_crop", "canonical_size", "centring")
FIXED_KEYS = ("model", "architecture", "dims", "size", "scaling", "window", *CANONICAL_KEYS)


def inherited_recipe(source: Run) -> Recipe:
    """The defaults, with the earlier run's model and way of seeing images."""
    stored, spec = load_recipe(source.path / RECIPE), source.input_spec
    return replace(
        Recipe(),
        **{key: getattr(stored, key) for key in ("model", "architecture", *CANONICAL_KEYS)},
        dims=2 if spec.dims == 2 else 3,
        size=spec.size,
        whole=spec.whole,
        spacing_mm=spec.spacing_mm,
        fill=spec.fill,
        scaling=stored.scaling or "window",
        window=stored.window,
    )


def require_same_model(inherited: Recipe, recipe: Recipe) -> None:
    for key in FIXED_KEYS:
        if getattr(inherited, key) != getattr(recipe, key):
            raise InputError(
                f"`{key}` is fixed by the model of {recipe.start_from}. Leave it out, or train "
                "without `start_from`."
            )


def starting_model(source: Run, class_names: tuple[str, ...], seed: int) -> keras.Model:
    """The run's model, or that of its first fold, with a new last layer for other classes."""
    model = members(source.load_model())[0]
    if class_names == source.class_names:
        return model
    # A converted model may end in a tied flatten.
    heads = [layer for layer in layers_in_order(model) if isinstance(layer, HEAD_LAYERS)]
    try:
        with seeded(seed):
            new = type(heads[-1]).from_config(heads[-1].get_config() | {"units": len(class_names)})
            model = _with_replaced(model, heads[-1], new)
        if model.output_shape[-1] == len(class_names):
            return model
    except (IndexError, ValueError):
        pass
    raise InputError(
        f"{source.path}: its model does not end in a Dense layer that can be replaced for the "
        f"classes {list(class_names)}. Give it a new head in Keras, and train that with --model."
    )


def _with_replaced(model: keras.Model, old: keras.Layer, new: keras.Layer) -> keras.Model:
    """A model on the same layers, except for `old`."""

    def counterpart(layer: keras.Layer) -> keras.Layer:
        if layer is old:
            return new
        if isinstance(layer, keras.Model) and old in nested_layers(layer):
            return _with_replaced(layer, old, new)
        # A layer that follows `old` was built for the old number of classes.
        return layer if layer.variables else type(layer).from_config(layer.get_config())

    return keras.models.clone_model(model, clone_function=counterpart)
