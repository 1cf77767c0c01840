"""A saved detector, compiled for one scene at a time."""

import functools
import time

import flax.linen as nn
import jax
import numpy as np
from flax.errors import ScopeParamShapeError

from pvjax import ops
from pvjax.errors import InputError
from pvjax.tasks.detect.decoder import detections
from pvjax.tasks.network import Batch, Variables, apply
from pvjax.weights.model_file import SavedModel

TIMED_FRAMES = 20


class BoxNetwork:
    def __init__(self, saved: SavedModel) -> None:
        self.module, self.variables = saved.modules()[0], jax.device_put(saved.variables[0])
        self.preprocessing = saved.description.members[0].preprocessing

    def find(self, image: np.ndarray) -> dict[str, np.ndarray]:
        """The `boxes`, `scores` and `labels` of a uint8 image of any size, best first."""
        try:
            found = jax.device_get(_find(self.module, self.variables, image[None]))
        except ScopeParamShapeError:
            raise InputError("this backbone takes one size of image. Drop --keep-size.") from None
        return {name: values[0] for name, values in found.items()}

    def frames_per_second(self, image: np.ndarray) -> float:
        """Network and suppression on one frame: the best of a few, as other work may interrupt."""
        times = []
        for _ in range(1 + TIMED_FRAMES):
            began = time.perf_counter()
            self.find(image)
            times.append(time.perf_counter() - began)
        return 1 / min(times)


@functools.partial(jax.jit, static_argnums=0)
def _find(module: nn.Module, variables: Variables, images: jax.Array) -> Batch:
    with ops.stock():  # The CPU rewrites pay in training, and take longer to compile.
        return detections(apply(module, variables, images / 255), images.shape[1:3])
