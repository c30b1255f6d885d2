"""The defaults that depend on the data. `Recipe` holds the others.

The input's size, pixel size and fill are chosen in data/assumptions.py. A run's recipe spells all
of them out.
"""

from dataclasses import dataclass
from typing import Any

# Three windows: lung, soft tissue and bone.
CT_WINDOW = (-1000.0, -500.0, 200.0, 1200.0)
# For a user's own model, which has room for only one.
SINGLE_CT_WINDOW = (-1000.0, 400.0)
# From here on, the strong regularization that steadies a small set costs accuracy.
MANY_PATCHES = 3000
# A small set of images gets more epochs, so that it is not short of steps.
IMAGES_SEEN = 150_000
FEWEST_EPOCHS, MOST_EPOCHS = 30, 150


@dataclass(frozen=True)
class Task:
    """`given_weights` is set when training starts from a run or from the user's own model.

    `version` is that of the user's recipe, whose defaults never change.
    """

    ct: bool
    dims: int
    images: int
    given_weights: bool
    version: int


def defaults_for(task: Task) -> dict[str, Any]:
    """Recipe keys, as in a recipe file. The user's own settings win over them."""
    defaults: dict[str, Any] = {}
    if not task.ct:
        epochs = min(max(round(IMAGES_SEEN / task.images), FEWEST_EPOCHS), MOST_EPOCHS)
        defaults |= {"shift": 1.0, "consistency": 0.03}
        if task.dims == 2 and not task.given_weights:
            defaults["epochs"] = epochs
    elif task.dims == 3:
        defaults["shift"] = 1.5
    else:
        if task.images >= MANY_PATCHES:
            defaults |= {"shift": 2.0, "consistency": 0.1, "epochs": 40}
        if task.version >= 3:
            defaults |= {
                "shift": 2.0,
                "consistency": 0.4,
                "consistency_loss": "divergence",
                "pipeline_loss": 1.5,
            }
    if task.given_weights:
        defaults["learning_rate"] = 0.001
    return defaults
