"""Where arrays live. Every array of a program has a leading axis of trials."""

import math
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

SMALLEST_SHARDED = 256


class Partitioner:
    """A mesh of trials by data. Trials take the devices first, as they exchange nothing."""

    def __init__(self, trials: int, shard_state: bool) -> None:
        devices = sorted(jax.devices(), key=lambda device: (device.process_index, device.id))
        across = math.gcd(trials, jax.local_device_count())
        self.mesh = Mesh(np.reshape(np.array(devices), (-1, across)), ("data", "trial"))
        self.data_devices = self.mesh.shape["data"]
        self.shard_state = shard_state
        self.replicated = NamedSharding(self.mesh, P())
        self.per_trial = NamedSharding(self.mesh, P("trial"))
        self.per_image = NamedSharding(self.mesh, P("trial", "data"))

    def of_state(self, leaf: Any) -> NamedSharding:
        """With `shard_state`, a large array is split along its longest axis that divides."""
        axes = [a for a in range(1, leaf.ndim) if leaf.shape[a] % self.data_devices == 0]
        if not (self.shard_state and axes and math.prod(leaf.shape[1:]) >= SMALLEST_SHARDED):
            return self.per_trial
        longest = max(axes, key=lambda axis: leaf.shape[axis])
        return NamedSharding(self.mesh, P("trial", *[None] * (longest - 1), "data"))

    def place(self, trees: list[Any]) -> Any:
        """Stack one tree for each trial. Every host gives the whole of them."""

        def put(*leaves: np.ndarray) -> jax.Array:
            whole = np.stack(leaves)
            return jax.make_array_from_callback(
                whole.shape, self.of_state(whole), whole.__getitem__
            )

        return jax.tree.map(put, *trees)

    def feed(self, batches: list[Any]) -> Any:
        """Stack one batch for each trial. Every host gives its own rows."""
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *batches)
        if jax.device_count() == 1:
            return arrived(stacked, self.per_image)
        return jax.make_array_from_process_local_data(self.per_image, stacked)

    def fetch(self, tree: Any) -> list[Any]:
        """The inverse of `place`: a copy of each trial's tree, on every host."""
        if jax.process_count() > 1:
            tree = jax.jit(_identity, out_shardings=self.replicated)(tree)
        tree = jax.tree.map(np.array, jax.device_get(tree))
        trials = len(jax.tree.leaves(tree)[0])
        return [jax.tree.map(lambda x, i=i: x[i, ...], tree) for i in range(trials)]


def arrived(batch: Any, sharding: NamedSharding | None = None) -> Any:
    """Put a batch on the device. On a CPU, wait for the copy.

    A step that had to wait for its batch would be run by a pool's thread, which cannot keep a
    large block of scratch memory (see `runtime.keep_freed_memory`).
    """
    batch = jax.device_put(batch, sharding)
    return jax.block_until_ready(batch) if jax.default_backend() == "cpu" else batch


def _identity(tree: Any) -> Any:
    return tree


def is_writer() -> bool:
    """One host writes checkpoints and results."""
    return jax.process_index() == 0


def host_shard() -> tuple[int, int]:
    return jax.process_index(), jax.process_count()


def on_any_host(*flags: bool) -> list[bool]:
    """Each flag, true if it is on any host. Hosts wait here for each other."""
    if jax.process_count() == 1:
        return list(flags)
    return multihost_utils.process_allgather(np.array(flags)).any(0).tolist()
