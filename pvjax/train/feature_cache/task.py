"""A task on a frozen trunk's cached outputs. The trainer takes it for any other task."""

import functools
import threading
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange
from etils import epath
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax import ops, runtime
from pvjax.data import loader
from pvjax.errors import InputError
from pvjax.models.build import runtime_hyperparameters
from pvjax.tasks.network import Batch, Variables
from pvjax.tasks.objective import Objective
from pvjax.tasks.task import Shard, SplitName, Task
from pvjax.train.feature_cache.rows import RowFile, fill
from pvjax.train.feature_cache.store import Store, one_pass, predicted_views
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
    fill_caches(list(cached.values()), control.stop)
    return {
        folder: replace(outcome, variables=cached[folder].whole(outcome.variables))
        for folder, outcome in train(cast(Stack, cached), control, devices).items()
    }


def fill_caches(tasks: Sequence["CachedTask"], stop: threading.Event) -> None:
    """Compute what these trials will read and the cache lacks.

    Trunks that see the same views go through them together, so one pass serves every depth.
    """
    groups: dict[tuple, dict[object, CachedTask]] = {}
    for task in tasks:
        train = task.config.train
        key = task.splits, task.objective.static(), train.views, train.activation_dtype
        groups.setdefault(key, {}).setdefault(task.files[0].path, task)
    whole = all(_fill(list(group.values()), stop) for group in groups.values())
    if on_any_host(not whole)[0]:
        raise Stopped


def _fill(tasks: list["CachedTask"], stop: threading.Event) -> bool:
    first, chunk = tasks[0], ops.by_platform(cpu=8 * runtime.cores(), accelerator=64)
    splits, stores = first.splits, [task.store for task in tasks]
    made = functools.cache(lambda: one_pass(stores, first.inner, chunk))
    for view, files in enumerate(zip(*(task.files for task in tasks), strict=True)):
        read = [splits.train] * (view < first.trained)
        read += [splits.val, splits.test] * (view < first.predicted)
        with _lock:
            if not fill(files, np.concatenate(read), lambda x, v=view: made()(v, x), chunk, stop):  # type: ignore[misc]
                return False
    return True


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
        return self.objective.loss(outputs, batch)

    def hyperparameters(self) -> dict[str, float]:
        return self.objective.hyperparameters()

    def at(self, values: Mapping[str, Any]) -> Self:
        return replace(self, objective=self.objective.at(values))

    def predict(self, network: Callable[[jax.Array], Any], images: jax.Array) -> Any:
        rows = rearrange(images, "n view 1 row -> (n view) row")
        unread = jnp.zeros((len(images), *self.image_shape))
        return self.objective.predict(lambda _: network(rows), unread)


class CachedTask:
    """It has the rest of the network for a model, and a row of the trunk's for each image."""

    def __init__(self, task: Task) -> None:
        module, shape = task.model.module, task.model.image_shape
        self.inner, self._trunk = task, find_trunk(module, task.config.model.freeze, shape)
        self.trained, self.predicted = task.config.train.views, predicted_views(task.objective)
        self.model = Rest(module, shape, self._trunk, self.predicted)
        self.objective = _OnRows(objective=task.objective, image_shape=shape)
        if task.objective.extra and self.trained <= self.predicted:
            raise InputError(
                f"augment.extra would have no effect: the first {self.predicted} cached views "
                "are not augmented. Raise train.views, or set it to 0."
            )

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    @property
    def table_rows(self) -> int:
        return self.trained * len(self.dataset)

    def table(self, rows: np.ndarray) -> np.ndarray:
        places = zip(*np.divmod(rows, len(self.dataset)), strict=True)
        return np.stack([self.files[view][index] for view, index in places])

    def draws(self, shard: Shard) -> Callable[[int], Batch]:
        """Each image's view follows from the seed and the step, as the batch itself does."""
        indices, size = self.indices(shard), self.config.train.batch_size

        def batch(step: int) -> Batch:
            rng = np.random.default_rng([self.config.seed, step, self.trained])
            chosen, views = indices(step), rng.integers(self.trained, size=size)
            views = views[loader.rows_of(size, shard)]
            return {"image": np.int32(views * len(self.dataset) + chosen)} | self.labels(
                chosen, views
            )

        return batch

    train_batches = Task.train_batches

    def example_batch(self) -> Batch:
        batch = self.inner.example_batch()
        if self.view_settings:  # Its own batches hold windows, and these hold whole scenes.
            batch = self.labels(self.splits.train[:1], np.zeros(1, int))
        return batch | {"image": self.model.example()[:, 0, 0]}

    def eval_batches(
        self, part: SplitName, size: int, shard: Shard
    ) -> Generator[Batch, None, None]:
        return loader.eval_batches(self, getattr(self.splits, part), batch_size=size, shard=shard)

    def images(self, indices: Any) -> np.ndarray:
        """What prediction takes for these images: [n, view, 1, row]."""
        return np.stack([file[indices] for file in self.files[: self.predicted]], 1)[:, :, None]

    def starting_variables(self, fresh: Variables) -> Variables:
        """The rest's `fresh` variables, with those that came with the trunk's in their place."""
        given = {p: x for p, x in self.store.variables.items() if not self._trunk.holds(p)}
        variables = unflatten_dict(flatten_dict(fresh) | given)
        fingerprint = np.frombuffer(bytes.fromhex(self.store.fingerprint), np.uint8)
        variables["trunk"] = {"fingerprint": fingerprint}
        return variables | (
            {"knobs": runtime_hyperparameters(self.module)} if "knobs" in fresh else {}
        )

    def check_resumed(self, variables: Variables, folder: epath.Path) -> None:
        if variables["trunk"]["fingerprint"].tobytes().hex() != self.store.fingerprint:
            raise InputError(
                f"{folder} began with other weights in its frozen layers. Put those back, or "
                "delete that folder to train it anew."
            )

    def whole(self, variables: Variables) -> Variables:
        """The whole network's variables, from those of the rest."""
        rest = {name: tree for name, tree in variables.items() if name != "trunk"}
        _fill([self], threading.Event())  # The cache may have been pruned since the training.
        whole = unflatten_dict(self.store.variables | flatten_dict(rest))
        return self.inner.with_features(whole, self._trunk.by_layer(self.files[0][:]))

    @functools.cached_property
    def store(self) -> Store:
        with _lock:
            return Store.of(self.inner, self._trunk)

    @functools.cached_property
    def files(self) -> list[RowFile]:
        views, images = max(self.trained, self.predicted), len(self.dataset)
        size, budget = views * images * 2 * self._trunk.row_size / 1e9, self.config.run.views_gb
        if size > budget:
            raise InputError(
                f"{views} cached views of {images:,} images take {size:.3g} GB, over the "
                f"budget of {budget:g} GB. Lower train.views or data.size, or raise run.views_gb."
            )
        store = self.store
        with _lock:
            return [store.file(self.inner, view) for view in range(views)]
