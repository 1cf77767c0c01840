"""Segment modules with a small U-Net. `benchmarks/train_module_finder.py` trains its weights."""

import functools
from pathlib import Path
from typing import Any, cast

import cv2
import flax.linen as nn
import jax
import numpy as np
from einops import repeat
from flax.traverse_util import unflatten_dict
from safetensors.numpy import load_file

from pvjax.layers.basic import Conv, ConvNorm

WEIGHTS = Path(__file__).with_name("finder.safetensors")
SHORT_SIDES = (9.0, 34.0)
"""The range of module widths, in pixels, on which the network was trained."""
INSET = 2.5
"""A module's core is what lies at least this many pixels inside it."""
SIZE_MULTIPLE = 32


class ModuleNet(nn.Module):
    """A U-Net that predicts two masks at half the input's resolution.

    The first is of module cores. A core is a module without a rim of `INSET` pixels, so
    the cores of neighbours never touch. The second mask is of whole tables of modules.

    Attributes:
        widths: The channels of each level. Every level halves the resolution.
    """

    widths: tuple[int, ...] = (16, 32, 48, 64)

    @nn.compact
    def __call__(self, x: jax.Array, train: bool = False) -> jax.Array:
        """Map a batch of `contrasts`, [N, H, W, 2], to logits [N, H/2, W/2, 2]."""
        skips = []
        for level, width in enumerate(self.widths):
            kernel_size = 2 if level else 4
            x = nn.relu(ConvNorm(width, kernel_size, 2, "SAME", name=f"down{level}")(x, train))
            for block in range(max(level, 1)):
                x += nn.relu(ConvNorm(width, 3, name=f"down{level}_block{block}")(x, train))
            skips.append(x)
        for level in reversed(range(len(self.widths) - 1)):
            width = self.widths[level]
            x = Conv(width, name=f"up{level}")(x)
            x = skips[level] + repeat(x, "n h w c -> n (h 2) (w 2) c")
            x = nn.relu(ConvNorm(width, 3, name=f"up{level}_block")(x, train))
        return Conv(2, name="head")(x)


def contrasts(image: np.ndarray) -> np.ndarray:
    """Compute the network's input, [H, W, 2], from an image [H, W].

    The channels are fine and coarse detail, each divided by its local magnitude. So they depend on
    neither the image's unit nor its gain.
    """
    image = image.astype(np.float32) - np.float32(image.mean())
    noise_floor = 0.02 * image.std() + 1e-12
    channels = []
    for window in (7, 31):
        detail = image - cv2.blur(image, (window, window))
        magnitude = cv2.blur(np.abs(detail), (2 * window + 7, 2 * window + 7))
        channels.append(np.arcsinh(detail / (magnitude + noise_floor)))
    return np.stack(channels, axis=-1)


def segment(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's probability of lying in a module's core, and on a table, both [H, W]."""
    height, width = image.shape
    padding = [(0, -height % SIZE_MULTIPLE), (0, -width % SIZE_MULTIPLE), (0, 0)]
    inputs = np.pad(contrasts(image), padding)
    half_size = np.asarray(_probabilities(_load_variables(), inputs[None]))[0]
    full_size = cv2.resize(half_size, None, fx=2, fy=2)[:height, :width]
    return full_size[..., 0], full_size[..., 1]


@jax.jit
def _probabilities(variables: dict[str, Any], inputs: jax.Array) -> jax.Array:
    return nn.sigmoid(cast(jax.Array, ModuleNet().apply(variables, inputs)))


@functools.cache
def _load_variables() -> dict[str, Any]:
    """Load the bundled weights, which are stored in half precision."""
    stored = {path: value.astype(np.float32) for path, value in load_file(WEIGHTS).items()}
    return jax.device_put(unflatten_dict(stored, sep="/"))
