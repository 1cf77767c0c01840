"""Runs the networks of a saved classifier on images. Nothing here imports a training library."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from pvjax import ops
from pvjax.data.images import fit
from pvjax.models.build import static_part
from pvjax.tasks.classify import foreign
from pvjax.tasks.head_input import head_input, with_blanks
from pvjax.tasks.network import Variables, apply
from pvjax.tasks.segment.network import MaskNetwork
from pvjax.weights.model_file import Member, SavedModel

FLIPS: dict[str, list[tuple[int, ...]]] = {
    "none": [()],
    "mirror": [(), (2,)],
    "all": [(), (2,), (1,), (1, 2)],
}
"""For each value of `test.flips`, the axes of `[N, H, W, C]` that each view reverses."""


class _BatchLimit(NamedTuple):
    """The most that one call of a network takes: pixels in all, and images with their flips."""

    pixels: int
    views: int


ACCELERATOR_LIMIT = _BatchLimit(pixels=1 << 22, views=1024)
CPU_LIMIT = _BatchLimit(pixels=1 << 17, views=32)
"""A CPU is fastest while the feature maps fit its cache."""
LARGE_NETWORK_CPU_LIMIT = _BatchLimit(pixels=1 << 18, views=32)
"""Each call reads all the weights, so a large network gains from more images at a time."""
LARGE_NETWORK_WEIGHTS = 1 << 23
MAX_BATCH_SIZE = 256

_compile_lock = threading.Lock()


class Judgement(NamedTuple):
    """What a model makes of N images.

    Attributes:
        logits: `[N, classes]`, before calibration.
        distances: `[N]`, as in `foreign.distance`: an image over 1 is unlike all the training
            images. They are 0 for a model that keeps no record of those.
    """

    logits: np.ndarray
    distances: np.ndarray


def over_flips(network: Callable[[jax.Array], jax.Array], images: jax.Array, flips: str) -> Any:
    """Return the logits `[N, classes]` of images `[N, H, W, C]`, averaged over their `FLIPS`."""
    views = jnp.stack([jnp.flip(images, axes) for axes in FLIPS[flips]], axis=1)
    logits = network(views.reshape(-1, *images.shape[1:]))
    return logits.reshape(*views.shape[:2], -1).mean(1)


def forward(module: nn.Module, flips: str, variables: Variables, images: jax.Array) -> jax.Array:
    """Return the logits `[N, classes]` of uint8 images `[N, H, W, C]`."""
    return over_flips(functools.partial(apply, module, variables), images / 255, flips)


def batch_size_for(variables: Variables, pixels: int, views: int = 1) -> int:
    """Choose how many images one call takes: a power of two, from 2 to `MAX_BATCH_SIZE`.

    Args:
        variables: The network's variables.
        pixels: The height of its input times the width.
        views: How many flips of each image are run.
    """
    is_large = sum(x.size for x in jax.tree.leaves(variables)) > LARGE_NETWORK_WEIGHTS
    cpu_limit = LARGE_NETWORK_CPU_LIMIT if is_large else CPU_LIMIT
    limit = ops.by_platform(cpu=cpu_limit, accelerator=ACCELERATOR_LIMIT)
    images = max(2, min(limit.pixels // pixels, limit.views) // views)
    return min(MAX_BATCH_SIZE, 2 ** (images.bit_length() - 1))


class Network:
    """One member of a saved classifier. It is compiled for a single image and for a full batch.

    Attributes:
        member: Its entry in the model's description.
        module: Its Flax module.
        variables: The module's variables, on the device.
        known: What it keeps of its training images to recognise foreign ones, or None.
        segmenter: The network that masks each picture first, or None.
        batch_size: The number of images in a full batch.
    """

    def __init__(self, member: Member, module: nn.Module, variables: Variables) -> None:
        self.member, self.module = member, static_part(module)
        self.known = variables.get(foreign.KNOWN)
        self.segmenter: MaskNetwork | None = None
        if member.segmenter:
            self.segmenter = MaskNetwork(SavedModel(member.segmenter, [variables["segmenter"]]))

        variables = {k: v for k, v in variables.items() if k not in ("segmenter", foreign.KNOWN)}
        self.variables = jax.device_put(variables)
        pixels = member.preprocessing.height * member.preprocessing.width
        self.batch_size = batch_size_for(variables, pixels, len(FLIPS[member.flips]))
        self._compiled: dict[int, Callable] = {}

    def fit(self, picture: np.ndarray) -> np.ndarray:
        """Bring a decoded picture to the input shape. As in training, it is masked at full size."""
        masked = self.segmenter.cut_out(picture) if self.segmenter else picture
        return fit(masked, self.member.preprocessing)

    def judge(self, images: np.ndarray) -> Judgement:
        """Run the network on any number of uint8 images `[N, H, W, C]` that `fit` has prepared."""
        count = len(images)
        size = 1 if count == 1 else self.batch_size
        padded = np.pad(images, [(0, -count % size), (0, 0), (0, 0), (0, 0)])
        batches = padded.reshape(-1, size, *images.shape[1:])
        run = self._compiled_for(batches[0])
        outputs = jax.tree.map(lambda *x: np.concatenate(x)[:count], *map(run, batches))

        if self.known is None:
            return Judgement(outputs, distances=np.zeros(count))
        logits, tokens = outputs
        return Judgement(logits, foreign.distance(tokens, self.known))

    def features(self, images: Sequence[np.ndarray]) -> np.ndarray:
        """Return the head's input `[N, D]` for up to `batch_size` results of `fit`."""
        batch = with_blanks(images, 1 if len(images) == 1 else self.batch_size)
        features = _features(self.module, self.member.flips, self.variables, batch)
        return np.asarray(features)[: len(images)]

    def _compiled_for(self, batch: np.ndarray) -> Callable:
        """Return the network as compiled for batches of this size. Threads may call this."""
        with _compile_lock:
            if len(batch) not in self._compiled:
                function = _function_of(self.module, self.member.flips, self.known is not None)
                self._compiled[len(batch)] = ops.for_inference(function, self.variables, batch)
            return self._compiled[len(batch)]


class Ensemble:
    """All the networks of a saved classifier, whose logits are averaged. Most have only one.

    Attributes:
        networks: The members.
        batch_size: The largest of their batch sizes.
    """

    def __init__(self, saved: SavedModel) -> None:
        members = zip(saved.description.members, saved.modules(), saved.variables, strict=True)
        self.networks = [Network(*member) for member in members]
        self.batch_size = max(network.batch_size for network in self.networks)

    def fit(self, picture: np.ndarray) -> list[np.ndarray]:
        """Prepare a decoded picture for each member, so that the large original can be let go."""
        prepared: dict[tuple, np.ndarray] = {}  # Members that prepare it alike share the work.
        inputs = []
        for network in self.networks:
            key = network.segmenter and network.segmenter.digest, network.member.preprocessing
            if key not in prepared:
                prepared[key] = network.fit(picture)
            inputs.append(prepared[key])
        return inputs

    def logits(self, fitted: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
        """Return the mean logits `[N, classes]` for N results of `fit`."""
        return self.judge(fitted).logits

    def judge(self, fitted: Sequence[Sequence[np.ndarray]]) -> Judgement:
        """Run all members on N results of `fit`. Distances average over those that give one."""
        logits, distances = [], []
        for network, images in zip(self.networks, zip(*fitted, strict=True), strict=True):
            judgement = network.judge(np.stack(images))
            logits.append(judgement.logits)
            if network.known is not None:
                distances.append(judgement.distances)
        mean_distances = np.mean(distances, axis=0) if distances else np.zeros(len(fitted))
        return Judgement(np.mean(logits, axis=0), mean_distances)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _features(module: nn.Module, flips: str, variables: Variables, images: jax.Array) -> jax.Array:
    """Return the head's input for uint8 images, averaged over their flips."""
    up_to_head = functools.partial(head_input, functools.partial(apply, module), variables)
    return over_flips(up_to_head, images / 255, flips)


def _forward_with_tokens(
    module: nn.Module, flips: str, variables: Variables, images: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the logits, and the last class token of each image's unflipped view."""
    with foreign.class_tokens() as tokens:
        logits = forward(module, flips, variables, images)
    return logits, tokens[-1][:: len(FLIPS[flips])]


@functools.cache
def _function_of(module: nn.Module, flips: str, with_tokens: bool) -> Callable:
    """Return the same function object for equal networks, so that JAX compiles it once."""
    return functools.partial(_forward_with_tokens if with_tokens else forward, module, flips)
