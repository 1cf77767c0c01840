"""A task on a frozen trunk's cached outputs. The trainer takes it for any other task."""

import functools
import threading
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange
from etils import epath
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax import ops
from pvjax.data import loader
from pvjax.errors import InputError
from pvjax.models.build import knobs
from pvjax.tasks.network import Batch, Variables
from pvjax.tasks.objective import Objective
from pvjax.tasks.task import Part, Shard, Task
from pvjax.train.feature_cache.rows import RowFile
from pvjax.train.feature_cache.store import Store, predicted_views
from pvjax.train.feature_cache.trunk import Rest, find_trunk
from pvjax.train.mesh import Devices, on_any_host
from pvjax.train.trainer import Control, Outcome, Stack, Stopped, train

_lock = threading.Lock()


def as_trained(task: Task) -> Task:
    """The task that the trainer gets. No weights are read for it yet."""
    return cast(Task, CachedTask(task)) if task.config.train.views else task


def train_cached(
    stack: Stack, control: Control, devices: Devices = ()
) -> dict[epath.Path, Outcome]:
    """`train`, with the cache filled before it and the trunk put back after it."""
    cached = {folder: CachedTask(task) for folder, task in stack.items()}
    if on_any_host(not all(task.fill(control.stop) for task in cached.values()))[0]:
        raise Stopped
    return {
        folder: replace(outcome, variables=cached[folder].whole(outcome.variables))
        for folder, outcome in train(cast(Stack, cached), control, devices).items()
    }


@dataclass(frozen=True, kw_only=True)
class _OnRows(Objective):
    """An objective whose augmentation, and whose views for prediction, are in the cache."""

    objective: Objective
    image_shape: tuple[int, ...]

    def view(self, key: jax.Array, images: jax.Array) -> jax.Array:
        return images

    def mix(self, key: jax.Array, batch: Batch) -> Batch:
        return self.objective.mix(key, batch)

    def loss(self, outputs: Any, batch: Batch) -> jax.Array:
        return replace(self.objective, loss_options=self.loss_options).loss(outputs, batch)

    def predict(self, network: Callable[[jax.Array], Any], images: jax.Array) -> Any:
        rows = rearrange(images, "n view 1 row -> (n view) row")
        unread = jnp.zeros((len(images), *self.image_shape))
        return self.objective.predict(lambda _: network(rows), unread)


class CachedTask:
    """It has the rest of the network for a model, and a row of the trunk's for each image."""

    def __init__(self, task: Task) -> None:
        module, shape = task.model.module, task.model.image_shape
        self._task, self._trunk = task, find_trunk(module, task.config.model.freeze, shape)
        self._trained, self._predicted = task.config.train.views, predicted_views(task.objective)
        self.model = Rest(module, shape, self._trunk, self._predicted)
        inner, options = replace(task.objective, loss_options=()), task.objective.loss_options
        self.objective = _OnRows(objective=inner, image_shape=shape, loss_options=options)
        if inner.extra and self._trained <= self._predicted:
            raise InputError(
                f"augment.extra would have no effect: the first {self._predicted} cached views "
                "are not augmented. Raise train.views, or set it to 0."
            )

    def __getattr__(self, name: str) -> Any:
        return getattr(self._task, name)

    def fill(self, stop: threading.Event) -> bool:
        """Compute what the trial will read and the cache lacks. False if `stop` came first."""
        splits, chunk = self.splits, ops.by_platform(cpu=1, accelerator=64)
        for view, file in enumerate(self._files):
            read = [splits.train] * (view < self._trained)
            read += [splits.val, splits.test] * (view < self._predicted)
            compute = functools.partial(self._store.compute, self._task, view, chunk)
            with _lock:
                if not file.fill(np.sort(np.concatenate(read)), compute, chunk, stop):
                    return False
        return True

    def train_batches(self, start_step: int, shard: Shard) -> Generator[Batch, None, None]:
        """Each image's view follows from the seed and the step, as the batch itself does."""
        indices, size = self.indices(shard), self.config.train.batch_size

        def batch(step: int) -> Batch:
            rng = np.random.default_rng([self.config.seed, step, self._trained])
            chosen, views = indices(step), rng.integers(self._trained, size=size)
            views = views[loader.rows_of(size, shard)]
            rows = [self._files[view][i] for view, i in zip(views, chosen, strict=True)]
            return {"image": np.stack(rows)} | self.labels(chosen, views)

        return loader.prefetched(batch, range(start_step, loader.ENDLESS))

    def example_batch(self) -> Batch:
        batch = self._task.example_batch()
        if self.view_settings:  # Its own batches hold windows, and these hold whole scenes.
            batch = self.labels(self.splits.train[:1], np.zeros(1, int))
        return batch | {"image": self.model.example()[:, 0, 0]}

    def eval_batches(self, part: Part, size: int, shard: Shard) -> Generator[Batch, None, None]:
        return loader.eval_batches(self, getattr(self.splits, part), batch_size=size, shard=shard)

    def images(self, indices: Any) -> np.ndarray:
        """What prediction takes for these images: [n, view, 1, row]."""
        return np.stack([file[indices] for file in self._files[: self._predicted]], 1)[:, :, None]

    def starting_variables(self, fresh: Variables) -> Variables:
        """The rest's `fresh` variables, with those that came with the trunk's in their place."""
        given = {p: x for p, x in self._store.variables.items() if not self._trunk.holds(p)}
        variables = unflatten_dict(flatten_dict(fresh) | given)
        fingerprint = np.frombuffer(bytes.fromhex(self._store.fingerprint), np.uint8)
        variables["trunk"] = {"fingerprint": fingerprint}
        return variables | ({"knobs": knobs(self.module)} if "knobs" in fresh else {})

    def check_resumed(self, variables: Variables, folder: epath.Path) -> None:
        if variables["trunk"]["fingerprint"].tobytes().hex() != self._store.fingerprint:
            raise InputError(
                f"{folder} began with other weights in its frozen layers. Put those back, or "
                "delete that folder to train it anew."
            )

    def whole(self, variables: Variables) -> Variables:
        """The whole network's variables, from those of the rest."""
        rest = {name: tree for name, tree in variables.items() if name != "trunk"}
        return unflatten_dict(self._store.variables | flatten_dict(rest))

    @functools.cached_property
    def _store(self) -> Store:
        with _lock:
            return Store.of(self._task, self._trunk)

    @functools.cached_property
    def _files(self) -> list[RowFile]:
        views, images = max(self._trained, self._predicted), len(self.dataset)
        size, budget = views * images * 2 * self._trunk.row_size / 1e9, self.config.run.views_gb
        if size > budget:
            raise InputError(
                f"{views} cached views of {images:,} images take {size:.3g} GB, over the "
                f"budget of {budget:g} GB. Lower train.views or data.size, or raise run.views_gb."
            )
        store = self._store
        with _lock:
            return [store.file(self._task, view) for view in range(views)]
