"""A saved classifier's networks, run on images. Nothing here needs the training libraries."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from pvjax import ops
from pvjax.data.images import fit
from pvjax.models.build import static_part
from pvjax.tasks.classify import foreign
from pvjax.tasks.network import Variables, apply
from pvjax.tasks.segment.network import MaskNetwork
from pvjax.weights.model_file import Member, SavedModel

FLIPS: dict[str, list[tuple[int, ...]]] = {
    "none": [()],
    "mirror": [(), (2,)],
    "all": [(), (2,), (1,), (1, 2)],
}
CPU_BATCH, ACCELERATOR_BATCH = (1 << 17, 32), (1 << 22, 1024)
"""The most pixels and the most views in one call. A CPU is fastest while the maps fit its cache."""
HEAVY_CPU_BATCH, MANY_WEIGHTS = (1 << 18, 32), 1 << 23
"""Each call reads all the weights, so a large network gains from more images at a time."""
LARGEST_BATCH = 256

_compiling = threading.Lock()


def over_flips(network: Callable[[jax.Array], jax.Array], images: jax.Array, flips: str) -> Any:
    """Logits, averaged over the flipped views of each image."""
    views = jnp.stack([jnp.flip(images, axes) for axes in FLIPS[flips]], axis=1)
    logits = network(views.reshape(-1, *images.shape[1:]))
    return logits.reshape(*views.shape[:2], -1).mean(1)


def forward(module: nn.Module, flips: str, variables: Variables, images: jax.Array) -> jax.Array:
    """From uint8 images to logits."""
    return over_flips(functools.partial(apply, module, variables), images / 255, flips)


def _with_token(module: nn.Module, flips: str, variables: Variables, images: jax.Array) -> Any:
    """The logits, and the last class token of each unflipped image."""
    with foreign.class_tokens() as tokens:
        logits = forward(module, flips, variables, images)
    return logits, tokens[-1][:: len(FLIPS[flips])]


def batch_size_for(variables: Variables, pixels: int, views: int = 1) -> int:
    """The images of this many pixels that one call takes: a power of two, from 2 up."""
    heavy = sum(x.size for x in jax.tree.leaves(variables)) > MANY_WEIGHTS
    on_a_cpu = HEAVY_CPU_BATCH if heavy else CPU_BATCH
    most_pixels, most = ops.by_platform(cpu=on_a_cpu, accelerator=ACCELERATOR_BATCH)
    images = min(most_pixels // pixels, most) // views
    return min(LARGEST_BATCH, 2 ** (max(2, images).bit_length() - 1))


class Network:
    """One member. It is compiled for two shapes alone: a lone image, and a full batch.

    `known` is what it keeps of its training images, if anything.
    """

    def __init__(self, member: Member, module: nn.Module, variables: Variables) -> None:
        self.member, self.module = member, static_part(module)
        own = {k: v for k, v in variables.items() if k not in ("segmenter", foreign.KNOWN)}
        self.variables, self.known = jax.device_put(own), variables.get(foreign.KNOWN)
        self.segmenter: MaskNetwork | None = None
        if member.segmenter:
            self.segmenter = MaskNetwork(SavedModel(member.segmenter, [variables["segmenter"]]))
        pixels = member.preprocessing.height * member.preprocessing.width
        self.batch_size = batch_size_for(own, pixels, len(FLIPS[member.flips]))
        self._programs: dict[int, Callable] = {}

    def fit(self, picture: np.ndarray) -> np.ndarray:
        """Masked at full size and then resized, as in training."""
        masked = self.segmenter.cut_out(picture) if self.segmenter else picture
        return fit(masked, self.member.preprocessing)

    def outputs(self, images: np.ndarray) -> Any:
        """The logits, and with `known` also the class tokens."""
        size = 1 if len(images) == 1 else self.batch_size
        padded = np.pad(images, [(0, -len(images) % size), (0, 0), (0, 0), (0, 0)])
        batches = padded.reshape(-1, size, *images.shape[1:])
        program = self._program(batches[0])
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(images)], *map(program, batches))

    def judge(self, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logits, and each image's distance from the training images: 0 if not known."""
        if self.known is None:
            return self.outputs(images), np.zeros(len(images))
        logits, tokens = self.outputs(images)
        return logits, foreign.distance(tokens, self.known)

    def _program(self, batch: np.ndarray) -> Callable:
        with _compiling:
            if len(batch) not in self._programs:
                network = _network(self.module, self.member.flips, self.known is not None)
                self._programs[len(batch)] = ops.for_inference(network, self.variables, batch)
            return self._programs[len(batch)]


@functools.cache
def _network(module: nn.Module, flips: str, token: bool) -> Callable:
    """One function for all who share it, so that JAX compiles it once."""
    return functools.partial(_with_token if token else forward, module, flips)


class Ensemble:
    """The mean of the members' logits. Most ensembles have one member."""

    def __init__(self, saved: SavedModel) -> None:
        members = zip(saved.description.members, saved.modules(), saved.variables, strict=True)
        self.networks = [Network(*member) for member in members]
        self.batch_size = max(network.batch_size for network in self.networks)

    def fit(self, picture: np.ndarray) -> list[np.ndarray]:
        """A decoded picture as each member takes it, so that the large original can be let go."""
        keys = [(n.segmenter and n.segmenter.digest, n.member.preprocessing) for n in self.networks]
        fitted = {k: n.fit(picture) for k, n in dict(zip(keys, self.networks, strict=True)).items()}
        return [fitted[key] for key in keys]

    def logits(self, fitted: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
        return self.judge(fitted)[0]

    def judge(self, fitted: Sequence[Sequence[np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        """For each result of `fit`: the logits, and the distance, which is over 1 if foreign."""
        inputs = zip(self.networks, zip(*fitted, strict=True), strict=True)
        logits, distances = zip(*(n.judge(np.stack(images)) for n, images in inputs), strict=True)
        knowing = sum(network.known is not None for network in self.networks)
        return np.mean(logits, axis=0), np.sum(distances, axis=0) / max(knowing, 1)
