"""Compute a frozen trunk's features for a few fixed views of each image, and name their files.

The first views are those that the task predicts from: the image, then any flips that it averages.
The others are fixed draws of its augmentation.
"""

import functools
import hashlib
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict

from pvjax import ops, runtime
from pvjax.data.dataset import Dataset
from pvjax.errors import InputError
from pvjax.storage import cache
from pvjax.storage.files import cache_dir
from pvjax.tasks.objective import Objective
from pvjax.tasks.task import Task
from pvjax.train.feature_cache.files import FeatureFile
from pvjax.train.feature_cache.trunk import Path, Trunk

KEPT_TRUNKS = 6

_stores: weakref.WeakKeyDictionary[Dataset, dict[tuple, "Store"]] = weakref.WeakKeyDictionary()


class Store:
    """The frozen weights that a sweep's trials share, read once, and the files of their features.

    Args:
        task: A trial on pixels, whose config says where the weights come from.
        trunk: Its frozen layers.

    Attributes:
        variables: All that `model.pretrained` and `model.start_from` give, by flattened path.
        weights: Those of them that the features depend on.
        fingerprint: A digest of `weights`.

    Raises:
        InputError: A frozen layer would have random weights, which differ by seed.
    """

    def __init__(self, task: Task, trunk: Trunk) -> None:
        # Starting from shapes, exactly the variables that something loads become arrays.
        started = flatten_dict(task.starting_variables(task.model.shapes()))
        self.variables, unloaded_layers = {}, set()
        for path, leaf in started.items():
            if path[0] != "knobs" and not isinstance(leaf, jax.ShapeDtypeStruct):
                self.variables[path] = leaf
            elif trunk.holds(path) or path in trunk.weights:
                unloaded_layers.add(path[1])
        if unloaded_layers:
            raise InputError(
                f"train.views caches frozen layers, and nothing gives weights to "
                f"{', '.join(sorted(unloaded_layers)[:6])}. Set model.pretrained or "
                "model.start_from, take those layers out of model.freeze, or set train.views = 0."
            )

        self.trunk, dtype = trunk, task.config.train.activation_dtype
        self.weights = {path: self.variables[path] for path in trunk.weights}
        self.fingerprint = _digest(*map(np.ascontiguousarray, self.weights.values()))
        self._code = _lowered_text(_rows, trunk, dtype, self.weights, task.model.example())
        self._files: dict[tuple, FeatureFile] = {}

    @classmethod
    def of(cls, task: Task, trunk: Trunk) -> "Store":
        """Return the store of an equal trunk that was used lately, or else a new one.

        Stores are kept with the dataset, which each sweep opens anew, since a file of weights may
        have changed by then.
        """
        model, recent = task.config.model, _stores.setdefault(task.dataset, {})
        dtype = task.config.train.activation_dtype
        key = (trunk, model.pretrained_entries, model.start_from, task.classes, dtype)
        recent[key] = recent.pop(key) if key in recent else cls(task, trunk)
        if len(recent) > KEPT_TRUNKS:
            del recent[next(iter(recent))]
        return recent[key]

    def file(self, task: Task, view: int) -> FeatureFile:
        """Open the file of one view. Its path is a digest of the images, the trunk and the view."""
        dataset = task.dataset
        host_augmentation = task.view_settings if view else ""
        key = (task.objective.static(), view, host_augmentation)
        if key not in self._files:
            images = f"{dataset.fingerprint} {dataset.masker and dataset.masker.digest}"
            folder = f"{_digest(images.encode(), self._code)}-{self.fingerprint}"
            example, index = task.model.example(), np.zeros(1, np.int32)
            view_code = _lowered_text(_view, task.objective, view, example, index)
            name = f"view{view}-{_digest(view_code, host_augmentation.encode())}.rows"
            path = cache.hold(cache_dir() / "tokens" / folder) / name
            self._files[key] = FeatureFile(path, len(dataset), self.trunk.feature_size)
        return self._files[key]


def compile_trunks(
    stores: Sequence[Store], task: Task, chunk_size: int
) -> Callable[[int, np.ndarray], list[np.ndarray]]:
    """Compile several trunks into one program, in which the layers that they share run only once.

    Args:
        stores: The trunks and their weights.
        task: A trial on pixels, which gives the images and their views.
        chunk_size: The most images in one call of the result.

    Returns:
        A function from a view and some images' indices to each trunk's `[images, features]`.
    """
    # XLA merges equal work on the same input, so equal weights are passed only once.
    distinct_weights: dict[Path, list[np.ndarray]] = {}

    def position_of(path: Path, weights: np.ndarray) -> int:
        known = distinct_weights.setdefault(path, [])
        for position, other in enumerate(known):
            if np.array_equal(weights, other):
                return position
        known.append(weights)
        return len(known) - 1

    trunks = []
    for store in stores:
        positions = tuple(position_of(path, weights) for path, weights in store.weights.items())
        trunks.append((store.trunk, positions))
    on_device = jax.device_put(distinct_weights, jax.local_devices()[0])

    call_size = ops.by_platform(cpu=1, accelerator=chunk_size)  # One image keeps one core busy.
    example = np.zeros((call_size, *task.preprocessing.shape), np.uint8)
    dtype = task.config.train.activation_dtype
    program = _features_of_each.lower(tuple(trunks), dtype, on_device, example).compile()

    def compute(view: int, indices: np.ndarray) -> list[np.ndarray]:
        padded = np.resize(indices, chunk_size).astype(np.int32)
        images = np.asarray(_view(task.objective, view, task.view(padded, view), padded))
        calls = [images[start : start + call_size] for start in range(0, len(indices), call_size)]
        with ThreadPoolExecutor(runtime.cores(), "trunk") as pool:
            outputs = jax.device_get(list(pool.map(functools.partial(program, on_device), calls)))
        features = [np.concatenate(pieces)[: len(indices)] for pieces in zip(*outputs, strict=True)]
        if not all(np.isfinite(x).all() for x in features):
            raise InputError(
                f"the frozen layers' outputs for {task.dataset.paths[indices[0]]} do not fit the "
                "float16 of the cache. Check the weights, or set train.views = 0."
            )
        return features

    return compute


@functools.cache
def predicted_views(objective: Objective) -> int:
    """Return how many views of an image the network is shown for one prediction."""
    image = np.zeros((1, 8, 8, 1), np.float32)
    return len(jax.eval_shape(functools.partial(_network_input, objective), image))


class _NetworkWasCalled(Exception):
    """Ends a prediction at the point where it calls the network, and carries the input out."""


def _network_input(objective: Objective, images: jax.Array) -> jax.Array:
    """Return what `objective.predict` would pass to the network: the images and their flips."""

    def network(views: jax.Array) -> None:
        raise _NetworkWasCalled(views)

    try:
        return objective.predict(network, images)
    except _NetworkWasCalled as called:
        return called.args[0]


# The names of `_rows` and `_view` stand in their lowered text, and so in the cache's paths.
@functools.partial(jax.jit, static_argnums=(0, 1))
def _rows(trunk: Trunk, dtype: str, weights: dict, images: jax.Array) -> jax.Array:
    """Compute one trunk's features. Only its lowered text is used, to name the cache."""
    return trunk.features(weights, images, dtype)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _features_of_each(
    trunks: tuple, dtype: str, distinct_weights: dict, images: jax.Array
) -> list[jax.Array]:
    """Compute each trunk's features. A trunk comes with its weights' positions in the lists."""
    features = []
    for trunk, positions in trunks:
        pairs = zip(trunk.weights, positions, strict=True)
        weights = {path: distinct_weights[path][position] for path, position in pairs}
        features.append(trunk.features(weights, images, dtype))
    return features


@functools.partial(jax.jit, static_argnums=(0, 1))
def _view(objective: Objective, view: int, images: jax.Array, indices: jax.Array) -> jax.Array:
    """Return uint8 images as this view shows them. A draw depends on the view and the index."""

    def one(image: jax.Array, index: jax.Array) -> jax.Array:
        if view < predicted_views(objective):
            return _network_input(objective, image[None])[view]
        key = jax.random.fold_in(jax.random.key(view), index)
        return objective.view(key, image[None])[0]

    return jnp.round(255 * jax.vmap(one)(images / 255, indices)).astype(jnp.uint8)


def _lowered_text(function: jax.stages.Wrapped, *args: Any) -> bytes:
    """Return what a jitted function computes, without all that its result does not need."""
    with ops.stock():
        return function.lower(*args).as_text().encode()


def _digest(*contents: Any) -> str:
    digest = hashlib.sha256()
    for content in contents:
        digest.update(content)
    return digest.hexdigest()[:16]
