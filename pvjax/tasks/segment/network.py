"""Runs a saved segmenter on one scene at a time, without the training libraries."""

import functools
import hashlib

import flax.linen as nn
import jax
import numpy as np
from PIL import Image

from pvjax import ops
from pvjax.data.images import fit_bands
from pvjax.errors import InputError
from pvjax.tasks.network import Variables, apply
from pvjax.weights.model_file import SavedModel, read_model


class MaskNetwork:
    """A segmenter's compiled network.

    Attributes:
        saved: The model file's content.
        module: The Flax module.
        variables: Its weights, on the device.
        preprocessing: The size and the channels that it was trained at.
    """

    def __init__(self, saved: SavedModel) -> None:
        self.saved = saved
        self.module = saved.modules()[0]
        self.variables = jax.device_put(saved.variables[0])
        self.preprocessing = saved.description.members[0].preprocessing

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the network's description and weights, which names its masks in the cache."""
        digest = hashlib.sha256(self.saved.description.members[0].model_dump_json().encode())
        for leaf in jax.tree.leaves(self.saved.variables):
            digest.update(np.asarray(leaf).tobytes())
        return digest.hexdigest()[:16]

    def masks(self, *bands: np.ndarray) -> np.ndarray:
        """Segment one decoded image or pair. Return bool [H, W, classes] at the last one's size."""
        image = fit_bands(bands, self.preprocessing)
        logits = np.asarray(_compiled_forward(self.module, self.variables, image[None]))[0]
        return masks_at(logits, bands[-1].shape[:2])

    def cut_out(self, picture: np.ndarray) -> np.ndarray:
        """Return a copy of an image [H, W, C] that is black wherever no class is found."""
        return picture * self.masks(picture).any(axis=-1, keepdims=True)


def read_segmenter(name: str, key: str) -> MaskNetwork:
    """Load a segmenter that masks the images of a classifier.

    Args:
        name: A trial's folder or a model file.
        key: The setting or flag that named it, for messages.

    Raises:
        InputError: If the model is missing, is not a segmenter, or takes pairs.
    """
    try:
        saved = read_model(name)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    if saved.description.task != "segment":
        raise InputError(f"{key}: {name} is not a segmenter. Give a trained U²-Net.")
    if saved.description.members[0].preprocessing.channels > 3:
        raise InputError(f"{key}: {name} takes pairs. Train it on one band, with data.modality.")
    return MaskNetwork(saved)


def masks_at(logits: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Turn logits [h, w, classes] into bool masks whose height and width start `size`.

    The logits are resized before they are thresholded, which places an edge within a pixel.
    """
    masks = []
    for plane in np.moveaxis(logits, -1, 0):
        resized = Image.fromarray(plane).resize((size[1], size[0]), Image.Resampling.BILINEAR)
        masks.append(np.asarray(resized) > 0)
    return np.stack(masks, axis=-1)


def forward(module: nn.Module, variables: Variables, images: jax.Array) -> jax.Array:
    """Map uint8 images [N, H, W, C] to the logits of the fused map, [N, H, W, classes]."""
    with ops.stock():  # The CPU rewrites only pay in training, and take longer to compile.
        return apply(module, variables, images / 255)[..., 0, :]


_compiled_forward = jax.jit(forward, static_argnums=0)
