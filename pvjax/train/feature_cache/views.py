"""A frozen trunk's outputs for a few fixed views of each image, computed once and kept on disk.

The first views are those that the task predicts from: the image, then any flips that it averages.
The others are fixed draws of its augmentation.
"""

import contextlib
import functools
import hashlib
import threading
import weakref
from collections.abc import Generator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax import ops
from pvjax.data import loader
from pvjax.data.dataset import Dataset
from pvjax.errors import InputError
from pvjax.models.build import knobs
from pvjax.storage import cache
from pvjax.storage.files import cache_dir
from pvjax.tasks.network import Batch, Variables
from pvjax.tasks.task import Objective, Part, Shard, Task
from pvjax.train.feature_cache.rows import RowFile
from pvjax.train.feature_cache.trunk import Trunk, whole_shapes
from pvjax.train.start import starting_variables

KEPT_TRUNKS = 4
ACCELERATOR_CHUNK = 64

_loaded: weakref.WeakKeyDictionary[Dataset, dict[tuple, "_Loaded"]] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


class Views:
    """One trial's batches, with a row of the trunk's outputs in place of each image."""

    def __init__(self, task: Task, trunk: Trunk) -> None:
        self._task, self._trunk = task, trunk
        self._trained, self._predicted = task.config.train.views, predicted_views(task.objective)
        _check_budget(task, trunk)
        with _lock:
            self._loaded = _load(task, trunk)
            count = max(self._trained, self._predicted)
            self._files = [self._loaded.file(task, view) for view in range(count)]
        self.fingerprint = self._loaded.fingerprint

    def fill(self, stop: threading.Event) -> bool:
        """Compute what the trial will read and the cache lacks. False if `stop` came first."""
        splits, held_out = self._task.splits, np.r_[self._task.splits.val, self._task.splits.test]
        chunk = 1 if jax.default_backend() == "cpu" else ACCELERATOR_CHUNK
        for view, file in enumerate(self._files):
            parts = [splits.train] * (view < self._trained) + [held_out] * (view < self._predicted)
            compute = functools.partial(self._compute, view, chunk)
            with _lock:
                if not file.fill(np.sort(np.concatenate(parts)), compute, chunk, stop):
                    return False
        return True

    def train_batches(self, start_step: int, shard: Shard) -> Generator[Batch, None, None]:
        """Each image's view follows from the seed and the step, as the batch itself does."""
        config = self._task.config
        with contextlib.closing(self._task.train_batches(start_step, shard)) as batches:
            for step, batch in enumerate(batches, start_step):
                rng = np.random.default_rng([config.seed, step, self._trained])
                views = rng.integers(self._trained, size=config.train.batch_size)
                chosen = zip(np.split(views, shard[1])[shard[0]], batch["index"], strict=True)
                yield batch | {"image": np.stack([self._files[v][i] for v, i in chosen])}

    def eval_batches(self, part: Part, size: int, shard: Shard) -> Generator[Batch, None, None]:
        indices = getattr(self._task.splits, part)
        return loader.eval_batches(self, indices, batch_size=size, shard=shard)

    def images(self, indices: Any) -> np.ndarray:
        """What prediction takes for these images: [n, view, 1, row]."""
        return np.stack([file[indices] for file in self._files[: self._predicted]], 1)[:, :, None]

    def starting_variables(self, fresh: Variables) -> Variables:
        """The rest's `fresh` variables, with those that came with the trunk's in their place."""
        given = {p: x for p, x in self._loaded.variables.items() if not self._trunk.holds(p)}
        variables = unflatten_dict(flatten_dict(fresh) | given)
        variables["trunk"] = {"fingerprint": np.frombuffer(bytes.fromhex(self.fingerprint), "u1")}
        return variables | ({"knobs": knobs(self._task.module)} if "knobs" in fresh else {})

    def with_trunk(self, variables: Variables) -> Variables:
        """The whole network's variables, from those of the rest."""
        rest = {name: tree for name, tree in variables.items() if name != "trunk"}
        return unflatten_dict(self._loaded.variables | flatten_dict(rest))

    def check_weights(self, variables: Variables, folder: object) -> None:
        """A checkpoint holds only the trunk's fingerprint."""
        if variables["trunk"]["fingerprint"].tobytes().hex() != self.fingerprint:
            raise InputError(
                f"{folder} began with other weights in its frozen layers. Put those back, or "
                "delete that folder to train it anew."
            )

    def _compute(self, view: int, chunk: int, indices: np.ndarray) -> np.ndarray:
        task, padded = self._task, np.resize(indices, chunk).astype(np.int32)
        images = _view(task.objective, view, task.dataset.images(padded), padded)
        dtype = task.config.train.activation_dtype
        rows = np.asarray(_rows(self._trunk, dtype, self._loaded.placed, images))
        if not np.isfinite(rows).all():
            raise InputError(
                f"the frozen layers' outputs for {task.dataset.paths[indices[0]]} do not fit the "
                "float16 of the cache. Check the weights, or set train.views = 0."
            )
        return rows[: len(indices)]


@functools.cache
def predicted_views(objective: Objective) -> int:
    """How many views of an image the network is shown for one prediction."""
    return len(jax.eval_shape(functools.partial(_shown, objective), np.zeros((1, 8, 8, 1), "f")))


def _shown(objective: Objective, images: jax.Array) -> jax.Array:
    shown = []

    def network(views: jax.Array) -> jax.Array:
        shown.append(views)
        return jnp.zeros((len(views), 1))

    objective.predict(network, images)
    return shown[0]


def _check_budget(task: Task, trunk: Trunk) -> None:
    views = max(task.config.train.views, predicted_views(task.objective))
    size, budget = views * len(task.dataset) * 2 * trunk.row_size / 1e9, task.config.run.views_gb
    if size > budget:
        raise InputError(
            f"{views} cached views of {len(task.dataset):,} images take {size:.3g} GB, over the "
            f"budget of {budget:g} GB. Lower train.views or data.size, or raise run.views_gb."
        )


class _Loaded:
    """The weights that a sweep's trials share, read once. Nothing here was initialised."""

    def __init__(self, task: Task, trunk: Trunk) -> None:
        shapes = whole_shapes(trunk.module, trunk.image_shape)
        started = flatten_dict(starting_variables(shapes, task.config.model, task))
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
        self._weights = {path: self.variables[path] for path in trunk.weights}
        self.fingerprint = _digest(*map(np.ascontiguousarray, self._weights.values()))
        images = jax.ShapeDtypeStruct((1, *trunk.image_shape), np.uint8)
        self._program = _text(
            _rows, trunk, task.config.train.activation_dtype, self._weights, images
        )
        self._size, self._files = trunk.row_size, dict[tuple, RowFile]()

    @functools.cached_property
    def placed(self) -> dict:
        return jax.device_put(self._weights, jax.local_devices()[0])

    def file(self, task: Task, view: int) -> RowFile:
        """Named by all that decides its rows: the images, the trunk and the view."""
        dataset, key = task.dataset, (task.objective, view)
        if key not in self._files:
            images = jax.ShapeDtypeStruct((1, *dataset.preprocessing.shape), np.uint8)
            name = _digest(_text(_view, task.objective, view, images, np.zeros(1, np.int32)))
            source = f"{dataset.fingerprint} {dataset.masker and dataset.masker.digest}"
            entry = f"{_digest(source.encode(), self._program)}-{self.fingerprint}"
            path = cache.hold(cache_dir() / "tokens" / entry) / f"view{view}-{name}.rows"
            self._files[key] = RowFile(path, len(dataset), self._size)
        return self._files[key]


def _load(task: Task, trunk: Trunk) -> _Loaded:
    """Kept with the dataset, which each sweep opens anew: by then a file may have changed."""
    model, kept = task.config.model, _loaded.setdefault(task.dataset, {})
    dtype = task.config.train.activation_dtype
    key = (trunk, model.pretrained, model.start_from, task.classes, dtype)
    kept[key] = kept.pop(key) if key in kept else _Loaded(task, trunk)
    if len(kept) > KEPT_TRUNKS:
        del kept[next(iter(kept))]
    return kept[key]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _rows(trunk: Trunk, dtype: str, weights: dict, images: jax.Array) -> jax.Array:
    return trunk.rows(weights, images, dtype)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _view(objective: Objective, view: int, images: jax.Array, indices: jax.Array) -> jax.Array:
    """uint8 images as this view shows them. A draw depends on the view and the image's index."""

    def one(image: jax.Array, index: jax.Array) -> jax.Array:
        if view < predicted_views(objective):
            return _shown(objective, image[None])[view]
        key = jax.random.fold_in(jax.random.key(view), index)
        return objective.augment(key, {"image": image[None]})["image"][0]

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
