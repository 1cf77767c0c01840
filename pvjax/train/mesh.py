"""Where arrays live. Every array of a program has a leading axis of trials."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

Arrays = dict[str, jax.Array]
Devices = tuple[Any, ...]

SMALLEST_SHARDED = 256
COST_OF_SHARING = 1.15
"""A guess at how much slower a step is for exchanging gradients and batch statistics."""


def in_order(devices: Sequence[Any]) -> Devices:
    return tuple(sorted(devices, key=lambda device: (device.process_index, device.id)))


def batch_splits(microbatch: int, devices: Devices) -> list[int]:
    """The numbers of devices that can share a batch: part of a host, or whole hosts."""
    local = sum(device.process_index == devices[0].process_index for device in devices)
    common = math.gcd(microbatch, len(devices))
    return [n for n in range(1, common + 1) if common % n == 0 and not (local % n and n % local)]


def divide(trials: int, microbatch: int, devices: Devices, shard_state: bool) -> tuple[int, int]:
    """The quickest way: how many devices share a batch, and how many trials they take in turn."""

    def turns(sharing: int) -> int:
        return -(-trials * sharing // len(devices))

    def duration(sharing: int) -> float:
        return turns(sharing) / sharing * (COST_OF_SHARING if sharing > 1 else 1)

    splits = batch_splits(microbatch, devices)
    sharing = max(splits) if shard_state else min(splits, key=duration)
    return sharing, turns(sharing)


class Partitioner:
    """A mesh of groups by data. A group has its own trials, and its devices share each batch.

    A group with several trials takes them in `turns`. Where the trials do not fill the groups,
    repeats of the last one do, so that a program always spans all of its devices.
    """

    def __init__(
        self, trials: int, microbatch: int, devices: Devices, shard_state: bool = False
    ) -> None:
        self.data_devices, self.turns = divide(trials, microbatch, devices, shard_state)
        self.groups = len(devices) // self.data_devices
        self.trials, self.shard_state = trials, shard_state
        self.slots = [min(slot, trials - 1) for slot in range(self.groups * self.turns)]
        self.device = devices[0]
        self.mesh = Mesh(np.reshape(np.array(devices), (self.groups, -1)), ("trial", "data"))
        self.replicated = NamedSharding(self.mesh, P())
        self.per_trial = NamedSharding(self.mesh, P("trial"))
        self.per_step = NamedSharding(self.mesh, P("trial", None, "data"))
        self.per_image = NamedSharding(self.mesh, P("trial", "data"))

        # This host loads the trials of its own groups, and of their batches its own shard.
        local = len(devices) // jax.process_count()
        hosts, groups = max(1, self.data_devices // local), max(1, local // self.data_devices)
        first = jax.process_index() // hosts * groups
        self.local_slots = self.slots[first * self.turns : (first + groups) * self.turns]
        self.shard = jax.process_index() % hosts, hosts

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
            whole = np.stack([leaves[trial] for trial in self.slots])
            return jax.make_array_from_callback(
                whole.shape, self.of_state(whole), whole.__getitem__
            )

        return jax.tree.map(put, *trees)

    def per_slot(self, scalars: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
        return {name: np.array([scalars[i][name] for i in self.slots], "f") for name in scalars[0]}

    def feed(self, batches: Sequence[Any], sharding: NamedSharding) -> Any:
        """Stack this host's shards of the batches of its own slots, or of its own groups."""
        stacked = jax.tree.map(lambda *x: np.stack(x) if len(x) > 1 else x[0][None], *batches)
        if self.mesh.size == 1:
            return jax.device_put(stacked, sharding)
        return jax.make_array_from_process_local_data(sharding, stacked)

    def fetch(self, tree: Any) -> list[Any]:
        """The inverse of `place`: a copy of each trial's tree, on every host."""
        if jax.process_count() > 1:
            tree = jax.jit(_identity, out_shardings=self.replicated)(tree)
        tree = jax.tree.map(np.array, jax.device_get(tree))
        return [jax.tree.map(lambda x, i=i: x[i, ...], tree) for i in range(self.trials)]


def shared_out(
    function: Callable[[str, jax.Array], jax.Array], arrays: Arrays, costs: Mapping[str, float]
) -> Arrays:
    """`function` of each name and array, with a result of the same shape.

    Devices that share a batch would each repeat all of it. Instead each takes some of the arrays,
    and gives zeros for the others, and one sum hands every result to all.
    """
    mesh = jax.sharding.get_abstract_mesh()
    shares: list[list[str]] = [[] for _ in range(mesh.shape.get("data", 1))]
    for name in sorted(arrays, key=lambda name: -costs[name]):
        min(shares, key=lambda share: sum(costs[taken] for taken in share)).append(name)

    def take(share: list[str], arrays: Arrays) -> Arrays:
        return {n: function(n, x) if n in share else jnp.zeros_like(x) for n, x in arrays.items()}

    if len(shares) == 1 or not arrays:
        return take(shares[0], arrays)

    @jax.shard_map(
        in_specs=(P("data"), P()), out_specs=P(), axis_names=set(mesh.auto_axes), check_vma=False
    )
    def on_each(device: jax.Array, arrays: Arrays) -> Arrays:
        branches = [functools.partial(take, share) for share in shares]
        return jax.lax.psum(jax.lax.switch(device[0], branches, arrays), "data")

    return on_each(jnp.arange(len(shares)), arrays)


def _identity(tree: Any) -> Any:
    return tree


def is_writer() -> bool:
    """One host writes checkpoints and results."""
    return jax.process_index() == 0


def on_any_host(*flags: bool) -> list[bool]:
    """Each flag, true if it is on any host. Hosts wait here for each other."""
    if jax.process_count() == 1:
        return list(flags)
    return multihost_utils.process_allgather(np.array(flags)).any(0).tolist()
