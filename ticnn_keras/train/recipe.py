"""Every choice that shapes a training run. docs/training.md describes the keys."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path
from typing import Any, Literal

import tomli_w

from ticnn_keras.data.assumptions import choose_spec, looks_like_ct
from ticnn_keras.data.augment import RotationKind
from ticnn_keras.data.input_spec import Fill, InputSpec
from ticnn_keras.data.patchset import PatchSet
from ticnn_keras.errors import error_context
from ticnn_keras.labels.classes import class_name
from ticnn_keras.networks.architecture import (
    BUILT_IN,
    DEFAULT_BASE,
    DEFAULT_MODEL,
    Architecture,
    get_architecture,
)
from ticnn_keras.run import INITIAL_MODEL
from ticnn_keras.settings import as_table, read_toml, require, updated
from ticnn_keras.storage import PathLike
from ticnn_keras.train.defaults import CT_WINDOW

RECIPE_VERSION = 3
# What a key means where a file that says `version = 1` leaves it out.
VERSION_1_DEFAULTS = {
    "model": "five-tied",
    "canonical_angle": False,
    "consistency": 0.0,
    "epochs": 50,
    "patience": 30,
    "pipeline_loss": 0.3,
    "batch_size": 32,
    "learning_rate": 0.004,
    "weight_decay": 0.05,
    "balance": True,
    "shift": 1.5,
    "zoom": 0.0,
}
# Stands for an architecture file in a run's recipe, which spells the file's content out.
CUSTOM = "custom"
KERAS_SUFFIXES = (".keras", ".h5")


@dataclass(frozen=True)
class Recipe:
    """Keys that are None are decided by `for_patches`."""

    model: str = DEFAULT_MODEL
    start_from: str | None = None

    dims: Literal[2, 3] | None = None
    size: int | None = None
    whole: bool | None = None
    spacing_mm: float | None = None
    fill: Fill | None = None
    scaling: Literal["window", "dataset", "image", "none"] | None = None
    window: tuple[float, ...] | None = None
    canonical_angle: bool | None = None
    canonical_crop: int | None = None
    canonical_size: int | None = None
    centring: bool = False

    mode: Literal["a", "b", "c"] = "c"
    groups: tuple[tuple[str, ...], ...] = ()
    merge: Literal["freeze", "fine-tune"] = "freeze"
    merge_epochs: int | None = None
    pipeline_loss: float = 0.3
    consistency: float = 0.2
    consistency_loss: Literal["squared", "divergence"] = "squared"

    epochs: int = 30
    patience: int = 0
    batch_size: int = 32
    optimizer: Literal["adamw", "sgd"] = "adamw"
    learning_rate: float = 0.004
    weight_decay: float = 0.05
    update: Literal["average", "sum"] = "average"
    gain: float = 1.0
    balance: bool = True
    class_weights: dict[str, float] | tuple[float, ...] | None = None

    rotation: RotationKind = "random"
    angle_step: float = 10.0
    type1: bool = True
    shift: float = 3.0
    zoom: float = 0.0

    validation_fraction: float = 0.15
    folds: int = 1
    seed: int = 0
    dtype_policy: str | None = None
    deterministic: bool = True

    architecture: Architecture = BUILT_IN[DEFAULT_MODEL]

    def __post_init__(self) -> None:
        for key in (
            "size",
            "canonical_crop",
            "canonical_size",
            "spacing_mm",
            "merge_epochs",
            "epochs",
            "folds",
            "learning_rate",
            "gain",
        ):
            require(self, key, getattr(self, key) is None or getattr(self, key) > 0, "above 0")
        for key in (
            "patience",
            "weight_decay",
            "pipeline_loss",
            "consistency",
            "shift",
            "zoom",
            "seed",
        ):
            require(self, key, getattr(self, key) >= 0, "0 or more")
        if self.window is not None:
            rising = len(self.window) >= 2 and sorted(set(self.window)) == list(self.window)
            require(self, "window", rising, "two or more rising values in HU")
            used = self.scaling not in ("dataset", "image")
            require(self, "window", used, f'left out with scaling = "{self.scaling}"')
        weights = self.class_weights or ()
        values = weights.values() if isinstance(weights, dict) else weights
        require(self, "class_weights", min(values, default=1) > 0, "above 0")
        require(self, "batch_size", self.batch_size >= 2, "at least 2, for batch norm")
        require(self, "angle_step", 0 < self.angle_step <= 90, "above 0 and at most 90 degrees")
        require(self, "validation_fraction", 0 < self.validation_fraction < 1, "between 0 and 1")

    @property
    def views(self) -> int:
        """How often a step draws each of its patches."""
        return 2 if self.consistency else 1

    @property
    def has_own_model(self) -> bool:
        """Whether `model` is a Keras model of the user's, and not one of our architectures."""
        return Path(self.model).suffix.lower() in KERAS_SUFFIXES

    def is_for_ct(self, patches: PatchSet) -> bool:
        if self.scaling == "window" or self.window is not None:
            return True
        return self.scaling in (None, "none") and looks_like_ct(patches)

    def input_spec(self, patches: PatchSet) -> InputSpec:
        return choose_spec(
            patches,
            hounsfield=self.is_for_ct(patches),
            whole=self.whole,
            size=self.size,
            spacing_mm=self.spacing_mm,
            fill=self.fill,
        )

    def for_patches(self, patches: PatchSet) -> "Recipe":
        """This recipe with its open keys decided. A `window` then means that the data is CT."""
        spec = self.input_spec(patches)
        require(self, "dims", self.dims in (None, spec.dims), f"{spec.dims} for {patches.path}")
        with error_context(f"model {self.model!r}"):
            architecture = self.architecture.for_rank(spec.dims)
        canonical_angle = self.canonical_angle
        if canonical_angle is None:
            # It shows the model only a disc. And without rotation in training, the user holds
            # that the images have an "up".
            centred = spec.dims == 2 and not spec.whole and not self.has_own_model
            canonical_angle = centred and self.rotation != "none"
        require(self, "canonical_angle", spec.dims == 2 or not canonical_angle, "false in 3D")
        for key in ("canonical_crop", "canonical_size"):
            is_used = canonical_angle or getattr(self, key) is None
            require(self, key, is_used, "left out for a model without the canonical angle")
        margins = spec.size - (self.canonical_crop or spec.size)
        centred_crop = margins >= 0 and margins % 2 == 0
        require(self, "canonical_crop", centred_crop, f"`size` ({spec.size}) less an even number")
        return replace(
            self,
            dims=2 if spec.dims == 2 else 3,
            size=spec.size,
            whole=spec.whole,
            spacing_mm=spec.spacing_mm,
            fill=spec.fill,
            scaling=self.scaling or ("window" if spec.hounsfield else "dataset"),
            window=self.window or (CT_WINDOW if spec.hounsfield else None),
            canonical_angle=canonical_angle,
            class_weights=self._weights_by_name(patches.class_names),
            merge_epochs=self.merge_epochs or ceil(self.epochs / 4),
            architecture=architecture,
        )

    def _weights_by_name(self, names: tuple[str, ...]) -> dict[str, float] | None:
        """A weight for every class. Keys are names or, as in Keras, positions."""
        given = self.class_weights
        if given is None:
            return None
        expectation = f"one weight for each of the classes {list(names)}, or a table of some"
        if not isinstance(given, dict):
            require(self, "class_weights", len(given) == len(names), expectation)
            return dict(zip(names, given, strict=True))
        known = {class_name(name): name for name in names}
        if not any(name.lstrip("-").isdecimal() for name in names):
            known |= {str(position): name for position, name in enumerate(names)}
        chosen = [key if key in names else known.get(class_name(key), "") for key in given]
        require(self, "class_weights", all(chosen) and len(set(chosen)) == len(given), expectation)
        return dict.fromkeys(names, 1.0) | dict(zip(chosen, given.values(), strict=True))

    def to_table(self) -> dict[str, Any]:
        """As a run stores it, with the user's own model beside it."""
        table = as_table(self)
        if self.has_own_model:
            table["model"] = INITIAL_MODEL
            del table["architecture"]
        return table

    def to_toml(self) -> str:
        return tomli_w.dumps({"version": RECIPE_VERSION, **self.to_table()})


def load_recipe(
    path: PathLike | None = None, base: Recipe | None = None, /, **overrides: Any
) -> Recipe:
    """`base` or the defaults, changed by the file, then by the `overrides` that are not None."""
    given = {key: value for key, value in overrides.items() if value is not None}
    table, version = _read(path)
    recipe = base or Recipe()
    if version == 1:
        table = VERSION_1_DEFAULTS | table
    if version < 3 and recipe.canonical_angle is None:
        # Those versions always centre. The model of an earlier run has decided it already.
        table = {"centring": True} | table
    is_unresolved = recipe.dims is None
    if is_unresolved and ("architecture" in table or "architecture" in given):
        # As in an architecture file, these are changes to the base unless a model is named.
        recipe = changed(recipe, {"model": DEFAULT_BASE})
    if path is not None:
        with error_context(path):
            recipe = changed(recipe, table, Path(path).parent)
    return changed(recipe, given)


def recipe_version(path: PathLike | None) -> int:
    """The version whose defaults hold: the file's, or the newest."""
    return _read(path)[1]


def _read(path: PathLike | None) -> tuple[dict[str, Any], int]:
    if path is None:
        return {}, RECIPE_VERSION
    return read_toml(Path(path), kind="recipe", newest=RECIPE_VERSION)


def changed(recipe: Recipe, table: Mapping[str, Any], folder: Path = Path()) -> Recipe:
    """`model` chooses the architecture, and an `architecture` table then changes it.

    Paths in `table` start at `folder`.
    """
    table = dict(table)
    model = table.get("model")
    if isinstance(model, str | Path) and model != CUSTOM:
        suffix = Path(model).suffix.lower()
        if suffix in KERAS_SUFFIXES:
            table["model"] = folder / model
        elif suffix == ".toml":
            recipe = replace(recipe, architecture=get_architecture(folder / model))
            table["model"] = CUSTOM
        else:
            recipe = replace(recipe, architecture=get_architecture(model))
    if isinstance(table.get("start_from"), str | Path):
        table["start_from"] = (folder / table["start_from"]).resolve()
    return updated(recipe, table)
