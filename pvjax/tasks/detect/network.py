"""Runs a saved detector on one scene at a time, without the training libraries."""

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
    """A detector's network and its suppression, compiled for each size of image.

    Attributes:
        module: The Flax module.
        variables: Its weights, on the device.
        preprocessing: The size and the channels that it was trained at.
        max_boxes: The limit on boxes per image that it was tested with.
    """

    def __init__(self, saved: SavedModel) -> None:
        self.module = saved.modules()[0]
        self.variables = jax.device_put(saved.variables[0])
        self.preprocessing = saved.description.members[0].preprocessing
        self.max_boxes = saved.description.max_boxes

    def find(self, image: np.ndarray, max_boxes: int | None = None) -> dict[str, np.ndarray]:
        """Detect the objects in one image.

        Args:
            image: uint8 [H, W, C], of any size that the backbone takes.
            max_boxes: K, the number of boxes to return. By default it is the model's limit.

        Returns:
            `boxes` [K, 4], `scores` [K] and `labels` [K], best first. Padding scores 0.
        """
        try:
            found = _detect(self.module, max_boxes or self.max_boxes, self.variables, image[None])
        except ScopeParamShapeError:
            raise InputError("this backbone takes one size of image. Drop --keep-size.") from None
        return {name: values[0] for name, values in jax.device_get(found).items()}

    def frames_per_second(self, image: np.ndarray, max_boxes: int | None = None) -> float:
        """Time `find` on one image. The fastest call counts, as other work may slow the others."""
        seconds = []
        for _ in range(1 + TIMED_FRAMES):  # The first call may compile.
            start = time.perf_counter()
            self.find(image, max_boxes)
            seconds.append(time.perf_counter() - start)
        return 1 / min(seconds)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _detect(module: nn.Module, max_boxes: int, variables: Variables, images: jax.Array) -> Batch:
    """Run the network and the suppression on a batch of uint8 images."""
    with ops.stock():  # The CPU rewrites only pay in training, and take longer to compile.
        candidates = apply(module, variables, images / 255)
        return detections(candidates, images.shape[1:3], max_boxes)
