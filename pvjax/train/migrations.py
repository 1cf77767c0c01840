"""The arrays of an earlier checkpoint format, under today's names."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_OPTIMIZER = "latest.optimizer.1."
_ADAM = _OPTIMIZER + "inner_states.adam.inner_state."
_MUON = _OPTIMIZER + "inner_states.muon.inner_state.0.trace."


def upgraded(arrays: Mapping[str, np.ndarray], about: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Version 1 kept Muon's state apart from Adam's, as the sum t = β·t + g in place of a mean.

    So m = (1 − β)·t. It kept no second moment, which a kernel needs if it now takes Adam: for
    independent gradients, that is the mean of (1 − β²)·t².
    """
    renamed = {}
    for name, array in arrays.items():
        if name.startswith(_MUON):
            beta, path = about["config"]["train"]["momentum"], name.removeprefix(_MUON)
            square = (1 - beta**2) * np.square(array).mean()
            renamed[f"{_OPTIMIZER}mu.{path}"] = (1 - beta) * array
            renamed[f"{_OPTIMIZER}nu.{path}"] = np.full_like(array, square)
        else:
            renamed[name.replace(_ADAM, _OPTIMIZER)] = array
    return renamed
