"""A saved segmenter, run on one scene at a time. Nothing here needs the training libraries."""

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
    def __init__(self, saved: SavedModel) -> None:
        self.saved = saved
        self.module, self.variables = saved.modules()[0], jax.device_put(saved.variables[0])
        self.preprocessing = saved.description.members[0].preprocessing

    @functools.cached_property
    def digest(self) -> str:
        """Of all that decides a mask, and not of where the file lies."""
        digest = hashlib.sha256(self.saved.description.members[0].model_dump_json().encode())
        for leaf in jax.tree.leaves(self.saved.variables):
            digest.update(np.asarray(leaf).tobytes())
        return digest.hexdigest()[:16]

    def masks(self, *bands: np.ndarray) -> np.ndarray:
        """bool [H, W, classes] of a decoded image or pair, at the size of the last."""
        image = fit_bands(bands, self.preprocessing)
        logits = np.asarray(_jitted(self.module, self.variables, image[None]))[0]
        return masks_at(logits, bands[-1].shape[:2])

    def cut_out(self, picture: np.ndarray) -> np.ndarray:
        """The picture, black wherever no class is found."""
        return picture * self.masks(picture).any(axis=-1, keepdims=True)


def read_segmenter(name: str, key: str) -> MaskNetwork:
    """A segmenter to put before a classifier. `key` is the setting or flag that named it."""
    try:
        saved = read_model(name)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    if saved.description.task != "segment":
        raise InputError(f"{key}: {name} is no segmenter. Give a trained U²-Net.")
    if saved.description.members[0].preprocessing.channels > 3:
        raise InputError(f"{key}: {name} takes pairs. Train it on one band, by data.modality.")
    return MaskNetwork(saved)


def masks_at(logits: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Logits are enlarged before they are cut at zero, which places an edge within a pixel."""
    planes = (Image.fromarray(plane) for plane in np.moveaxis(logits, -1, 0))
    enlarged = (plane.resize((size[1], size[0]), Image.Resampling.BILINEAR) for plane in planes)
    return np.stack([np.asarray(plane) > 0 for plane in enlarged], axis=-1)


def forward(module: nn.Module, variables: Variables, images: jax.Array) -> jax.Array:
    """From uint8 images to the fused map's logits."""
    with ops.stock():  # The CPU rewrites pay in training, and take longer to compile.
        return apply(module, variables, images / 255)[..., 0, :]


_jitted = jax.jit(forward, static_argnums=0)
