"""A task whose images are a frozen trunk's cached features, and whose model is what follows it."""

import functools
import threading
from collections.abc import Callable, Generator, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange
from etils import epath
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax import ops, runtime
from pvjax.data import loader
from pvjax.data.config import DataConfig
from pvjax.errors import InputError
from pvjax.models.build import runtime_hyperparameters
from pvjax.models.patterns import matches
from pvjax.tasks.network import Batch, Variables
from pvjax.tasks.objective import Objective
from pvjax.tasks.scores import Scores
from pvjax.tasks.task import Shard, SplitName, Task
from pvjax.train.feature_cache.files import FeatureFile, fill
from pvjax.train.feature_cache.store import Store, compile_trunks, predicted_views
from pvjax.train.feature_cache.trunk import AfterTrunk, find_trunk
from pvjax.train.mesh import on_any_host
from pvjax.train.trainer import Stopped

_lock = threading.Lock()


def as_trained(task: Task) -> Task:
    """Return the task that the trainer gets: a `CachedTask` with `train.views`, or else `task`."""
    return CachedTask(task) if task.config.train.views else task


class CachedTask(Task):
    """Trains the layers after a frozen trunk, on its features for a few views of each image.

    Making one reads no weights. Call `fill_caches` before it is trained.

    Args:
        task: The same trial on pixels. It still gives the labels and the scores.

    Attributes:
        on_pixels: That task.
        trained_views: The views of each image that training draws from.
        predicted_views: The views that one prediction averages, which are the first ones.

    Raises:
        InputError: The model has no frozen trunk, or `augment.extra` would reach no view.
    """

    def __init__(self, task: Task) -> None:
        # The data is open already, so this takes the place of `Task.__init__`.
        self.on_pixels, self.config, self.module = task, task.config, task.module
        self.dataset, self.splits, self.epoch_size = task.dataset, task.splits, task.epoch_size
        self.classes, self.preprocessing = task.classes, task.preprocessing
        self.losses = task.losses  # type: ignore[misc]
        self.trained_views = task.config.train.views
        self.predicted_views = predicted_views(task.objective)

        module, shape, lora = task.model.module, task.model.image_shape, task.model.lora
        self._trunk = find_trunk(module, task.config.model.freeze, shape, lora.kernel_paths)
        self.model = AfterTrunk(module, shape, self._trunk, self.predicted_views, lora=lora)
        self.objective = _OnFeatures(objective=task.objective, image_shape=shape)
        if task.objective.extra and self.trained_views <= self.predicted_views:
            raise InputError(
                f"augment.extra would have no effect: the first {self.predicted_views} cached "
                "views are not augmented. Raise train.views, or set it to 0."
            )

    @classmethod
    def open(cls, config: DataConfig) -> NoReturn:
        """Refuse to open data. A `CachedTask` has that of the task that it is made from."""
        raise TypeError("a CachedTask gets its data from the task that it is made from")

    infer_shapes = open

    def labels(self, indices: np.ndarray, views: np.ndarray) -> Batch:
        """Return the arrays that the loss reads, as the task on pixels gives them.

        Args:
            indices: `[N]` positions in the dataset.
            views: `[N]` numbers of the cached view of each. Boxes and masks move with their view.
        """
        return self.on_pixels.labels(indices, views)

    def score(self, split: SplitName, predictions: Any) -> Scores:
        """Compute a split's metrics from its predictions, as the task on pixels does."""
        return self.on_pixels.score(split, predictions)

    def lower_is_better(self, metric: str) -> bool:
        return self.on_pixels.lower_is_better(metric)

    @property
    def table_rows(self) -> int:
        """The table has all images under view 0, then all under view 1, and so on."""
        return self.trained_views * len(self.dataset)

    def table(self, rows: np.ndarray) -> np.ndarray:
        """Return the `[len(rows), features]` of these rows of the table."""
        views, indices = np.divmod(rows, len(self.dataset))
        return np.stack([self.files[v][i] for v, i in zip(views, indices, strict=True)])

    def draws(self, shard: Shard) -> Callable[[int], Batch]:
        """Return a function from a step to its batch, with a row of the table for each image."""
        indices_at, batch_size = self.on_pixels.indices(shard), self.config.train.batch_size

        def batch(step: int) -> Batch:
            # Each image's view follows from the seed and the step, as the batch itself does.
            rng = np.random.default_rng([self.config.seed, step, self.trained_views])
            views = rng.integers(self.trained_views, size=batch_size)
            views, indices = views[loader.rows_of(batch_size, shard)], indices_at(step)
            rows = np.int32(views * len(self.dataset) + indices)
            return {"image": rows} | self.labels(indices, views)

        return batch

    def example_batch(self) -> Batch:
        """Return a batch for its shapes alone. The cache need not be filled for it."""
        batch = self.on_pixels.example_batch()
        if self.on_pixels.view_settings:  # Its batches hold windows, and ours hold whole scenes.
            batch = self.labels(self.splits.train[:1], np.zeros(1, int))
        return batch | {"image": self.model.example()[:, 0, 0]}

    def eval_batches(
        self, split: SplitName, size: int, shard: Shard
    ) -> Generator[Batch, None, None]:
        """Yield the split's features in order, in batches of `size`. The last one is padded."""
        return loader.eval_batches(self, getattr(self.splits, split), batch_size=size, shard=shard)

    def images(self, indices: Any) -> np.ndarray:
        """Return what prediction takes for these images: `[images, views, 1, features]`."""
        views = [file[indices] for file in self.files[: self.predicted_views]]
        return np.stack(views, axis=1)[:, :, None]

    def starting_variables(self, fresh: Variables) -> Variables:
        """Add the trunk's fingerprint to `fresh`, and any pretrained weights outside the trunk."""
        loaded = {p: x for p, x in self.store.variables.items() if not self._trunk.holds(p)}
        variables = unflatten_dict(flatten_dict(fresh) | loaded)
        fingerprint = np.frombuffer(bytes.fromhex(self.store.fingerprint), np.uint8)
        variables["trunk"] = {"fingerprint": fingerprint}
        if "knobs" in fresh:
            variables["knobs"] = fresh["knobs"] | runtime_hyperparameters(self.module)
        return variables

    def check_resumed(self, variables: Variables, folder: epath.Path) -> None:
        """Refuse a checkpoint that was trained on the features of other frozen weights."""
        if variables["trunk"]["fingerprint"].tobytes().hex() != self.store.fingerprint:
            raise InputError(
                f"{folder} began with other weights in its frozen layers. Put those back, or "
                "delete that folder to train it anew."
            )

    def whole(self, variables: Variables) -> Variables:
        """Join the trained variables with the trunk's, to give those of the network on pixels."""
        trained = {name: tree for name, tree in variables.items() if name != "trunk"}
        joined = self.on_pixels.whole(unflatten_dict(self.store.variables | flatten_dict(trained)))
        if any(matches(path, self.config.model.freeze) for path in self.model.lora.kernel_paths):
            return joined  # LoRA changed layers within `freeze`, so the cache lacks their outputs.
        _fill_together([self], threading.Event())  # The cache may have been pruned since training.
        return self.on_pixels.with_features(joined, self._trunk.by_layer(self.files[0][:]))

    @functools.cached_property
    def store(self) -> Store:
        """The trunk's weights, which are read when they are first needed."""
        with _lock:
            return Store.of(self.on_pixels, self._trunk)

    @functools.cached_property
    def files(self) -> list[FeatureFile]:
        """A file of features for each view."""
        views, images = max(self.trained_views, self.predicted_views), len(self.dataset)
        gigabytes = views * images * self._trunk.feature_size * np.float16().nbytes / 1e9
        if gigabytes > (budget := self.config.run.views_gb):
            raise InputError(
                f"{views} cached views of {images:,} images take {gigabytes:.3g} GB, over the "
                f"budget of {budget:g} GB. Lower train.views or data.size, or raise run.views_gb."
            )
        store = self.store
        with _lock:
            return [store.file(self.on_pixels, view) for view in range(views)]


def fill_caches(tasks: Sequence[CachedTask], stop: threading.Event) -> None:
    """Compute the features that these trials will read and the cache lacks. All hosts must call it.

    Trunks that see the same views go through them together, so one pass serves every depth.

    Raises:
        Stopped: `stop` was set first. What was computed is kept.
    """
    groups: dict[Hashable, dict[Path, CachedTask]] = {}
    for task in tasks:
        train = task.config.train
        same_views = task.splits, task.objective.static(), train.views, train.activation_dtype
        groups.setdefault(same_views, {}).setdefault(task.files[0].path, task)
    complete = all(_fill_together(list(group.values()), stop) for group in groups.values())
    if on_any_host(not complete)[0]:
        raise Stopped


def _fill_together(tasks: list[CachedTask], stop: threading.Event) -> bool:
    """Fill the files of tasks that read the same views. Returns False if `stop` came first."""
    first, splits = tasks[0], tasks[0].splits
    chunk_size = ops.by_platform(cpu=8 * runtime.cores(), accelerator=64)

    @functools.cache
    def trunks() -> Callable:
        """Compile only if any features are missing."""
        return compile_trunks([task.store for task in tasks], first.on_pixels, chunk_size)

    def compute(view: int, indices: np.ndarray) -> list[np.ndarray]:
        return trunks()(view, indices)

    for view in range(len(first.files)):
        needed = []
        if view < first.trained_views:
            needed += [splits.train]
        if view < first.predicted_views:
            needed += [splits.val, splits.test]
        files, of_view = [task.files[view] for task in tasks], functools.partial(compute, view)
        with _lock:
            if not fill(files, np.concatenate(needed), of_view, chunk_size, stop):
                return False
    return True


@dataclass(frozen=True, kw_only=True)
class _OnFeatures(Objective):
    """Another objective, without the augmentation and the flips that the cache has done."""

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
        """Let the objective flip blank images, and show the network the cached views instead."""
        features = rearrange(images, "n view 1 features -> (n view) features")
        blank = jnp.zeros((len(images), *self.image_shape))
        return self.objective.predict(lambda _: network(features), blank)
