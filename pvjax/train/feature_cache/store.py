"""A frozen trunk's outputs for a few fixed views of each image, computed once and kept on disk.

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
from pvjax.train.feature_cache.rows import RowFile
from pvjax.train.feature_cache.trunk import Path, Trunk

KEPT_TRUNKS = 6

_stores: weakref.WeakKeyDictionary[Dataset, dict[tuple, "Store"]] = weakref.WeakKeyDictionary()


class Store:
    """The weights that a sweep's trials share, read once, and the files of their outputs."""

    def __init__(self, task: Task, trunk: Trunk) -> None:
        started = flatten_dict(task.starting_variables(task.model.shapes()))
        self.variables = {
            path: leaf
            for path, leaf in started.items()
            if path[0] != "knobs" and not isinstance(leaf, jax.ShapeDtypeStruct)
        }
        needed = (path for path in started if trunk.holds(path) or path in trunk.weights)
        if lacking := sorted({path[1] for path in needed if path not in self.variables}):
            raise InputError(
                f"train.views caches frozen layers, and nothing gives weights to "
                f"{', '.join(lacking[:6])}. Set model.pretrained or model.start_from, take those "
                "layers out of model.freeze, or set train.views = 0."
            )
        self.trunk, dtype = trunk, task.config.train.activation_dtype
        self.weights = {path: self.variables[path] for path in trunk.weights}
        self.fingerprint = _digest(*map(np.ascontiguousarray, self.weights.values()))
        self._program = _text(_rows, trunk, dtype, self.weights, task.model.example())
        self._files = dict[tuple, RowFile]()

    @classmethod
    def of(cls, task: Task, trunk: Trunk) -> "Store":
        """Kept with the dataset, which each sweep opens anew: by then a file may have changed."""
        model, kept = task.config.model, _stores.setdefault(task.dataset, {})
        dtype = task.config.train.activation_dtype
        key = (trunk, model.pretrained, model.start_from, task.classes, dtype)
        kept[key] = kept.pop(key) if key in kept else cls(task, trunk)
        if len(kept) > KEPT_TRUNKS:
            del kept[next(iter(kept))]
        return kept[key]

    def file(self, task: Task, view: int) -> RowFile:
        """Named by all that decides its rows: the images, the trunk and the view."""
        dataset, key = (
            task.dataset,
            (task.objective.static(), view, task.view_settings * bool(view)),
        )
        if key not in self._files:
            shown = _text(_view, task.objective, view, task.model.example(), np.zeros(1, np.int32))
            source = f"{dataset.fingerprint} {dataset.masker and dataset.masker.digest}"
            entry = f"{_digest(source.encode(), self._program)}-{self.fingerprint}"
            name = f"view{view}-{_digest(shown, key[2].encode())}.rows"
            path = cache.hold(cache_dir() / "tokens" / entry) / name
            self._files[key] = RowFile(path, len(dataset), self.trunk.row_size)
        return self._files[key]


def one_pass(stores: Sequence[Store], task: Task, chunk: int) -> Callable:
    """A function from a view and some images to each trunk's rows, in one compiled program.

    Equal weights are passed once, so that XLA computes the layers that trunks share only once.
    """
    pooled: dict[Path, list[np.ndarray]] = {}

    def place(path: Path, weights: np.ndarray) -> int:
        known = pooled.setdefault(path, [])
        same = [i for i, other in enumerate(known) if np.array_equal(weights, other)]
        known += [weights] * (not same)
        return same[0] if same else len(known) - 1

    trunks = tuple((s.trunk, tuple(map(place, s.weights, s.weights.values()))) for s in stores)
    placed, size = (
        jax.device_put(pooled, jax.local_devices()[0]),
        ops.by_platform(cpu=1, accelerator=chunk),
    )
    example = np.zeros((size, *task.preprocessing.shape), np.uint8)
    program = _each_trunk.lower(
        trunks, task.config.train.activation_dtype, placed, example
    ).compile()

    def compute(view: int, indices: np.ndarray) -> list[np.ndarray]:
        padded = np.resize(indices, chunk).astype(np.int32)
        images = _view(task.objective, view, task.view(padded, view), padded)
        with ThreadPoolExecutor(runtime.cores(), "trunk") as pool:  # An image keeps one core busy.
            pieces = np.split(np.asarray(images), chunk // size)[: -(-len(indices) // size)]
            outputs = jax.device_get(list(pool.map(lambda x: program(placed, x), pieces)))
        rows = list(map(np.concatenate, zip(*outputs, strict=True)))
        if not all(np.isfinite(x).all() for x in rows):
            raise InputError(
                f"the frozen layers' outputs for {task.dataset.paths[indices[0]]} do not fit the "
                "float16 of the cache. Check the weights, or set train.views = 0."
            )
        return [x[: len(indices)] for x in rows]

    return compute


@functools.cache
def predicted_views(objective: Objective) -> int:
    """How many views of an image the network is shown for one prediction."""
    return len(jax.eval_shape(functools.partial(_shown, objective), np.zeros((1, 8, 8, 1), "f")))


class _Shown(Exception):
    """Ends a prediction where it calls the network."""


def _shown(objective: Objective, images: jax.Array) -> jax.Array:
    def network(views: jax.Array) -> None:
        raise _Shown(views)

    try:
        return objective.predict(network, images)
    except _Shown as shown:
        return shown.args[0]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _rows(trunk: Trunk, dtype: str, weights: dict, images: jax.Array) -> jax.Array:
    return trunk.rows(weights, images, dtype)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _each_trunk(trunks: tuple, dtype: str, pooled: dict, images: jax.Array) -> list[jax.Array]:
    return [
        trunk.rows({p: pooled[p][i] for p, i in zip(trunk.weights, at, strict=True)}, images, dtype)
        for trunk, at in trunks
    ]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _view(objective: Objective, view: int, images: jax.Array, indices: jax.Array) -> jax.Array:
    """uint8 images as this view shows them. A draw depends on the view and the image's index."""

    def one(image: jax.Array, index: jax.Array) -> jax.Array:
        if view < predicted_views(objective):
            return _shown(objective, image[None])[view]
        key = jax.random.fold_in(jax.random.key(view), index)
        return objective.view(key, image[None])[0]

    return jnp.round(255 * jax.vmap(one)(images / 255, indices)).astype(jnp.uint8)


def _text(function: jax.stages.Wrapped, *args: Any) -> bytes:
    """What a jitted function computes, free of names and of all that its result does not need."""
    with ops.stock():
        return function.lower(*args).as_text().encode()


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()[:16]
