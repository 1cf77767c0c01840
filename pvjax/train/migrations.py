"""Convert the arrays of an earlier release's checkpoint to those that today's state has."""

from collections.abc import Iterable

import flax.linen as nn
import numpy as np

from pvjax.models.build import runtime_hyperparameters, static_part
from pvjax.train.checkpoint_format import Checkpoint

_OPTIMIZER = "latest.optimizer.1."
_OLD_ADAM = _OPTIMIZER + "inner_states.adam.inner_state."
_OLD_MUON = _OPTIMIZER + "inner_states.muon.inner_state.0.trace."
_KNOBS = ("latest.variables.knobs.", "best.knobs.")


def upgraded(
    checkpoint: Checkpoint, wanted: Iterable[str], module: nn.Module | None
) -> dict[str, np.ndarray]:
    """Return a checkpoint's arrays under today's names. Those of today's format are unchanged.

    Args:
        checkpoint: The checkpoint as it was stored.
        wanted: The names of the arrays that today's state has.
        module: The trial's network, if it is known.
    """
    arrays = _with_merged_optimizer_state(checkpoint)

    # Up to release 0.3, a user's class that listed `knobs` but never read that collection had no
    # such arrays. It trained with the defaults of its class, so it goes on with those.
    missing = [name for name in wanted if name.startswith(_KNOBS) and name not in arrays]
    if missing and module is not None:
        for field, default in runtime_hyperparameters(static_part(module)).items():
            for prefix in _KNOBS:
                arrays.setdefault(prefix + field, default)
    return arrays


def _with_merged_optimizer_state(checkpoint: Checkpoint) -> dict[str, np.ndarray]:
    """Convert version 1's separate states of Muon and Adam to today's single one.

    Muon's momentum was the sum t = β·t + g, and is now the mean m = (1 − β)·t. It had no second
    moment, which a kernel needs if it now takes Adam. For independent gradients, that moment is
    the mean of (1 − β²)·t².
    """
    arrays = {}
    for name, array in checkpoint.arrays.items():
        if name.startswith(_OLD_MUON):
            beta = checkpoint.about["config"]["train"]["momentum"]
            parameter = name.removeprefix(_OLD_MUON)
            second_moment = (1 - beta**2) * np.square(array).mean()
            arrays[f"{_OPTIMIZER}mu.{parameter}"] = (1 - beta) * array
            arrays[f"{_OPTIMIZER}nu.{parameter}"] = np.full_like(array, second_moment)
        else:
            arrays[name.replace(_OLD_ADAM, _OPTIMIZER)] = array
    return arrays
