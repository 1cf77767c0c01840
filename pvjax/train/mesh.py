"""Lay a stack of trials out on devices, and move arrays between the host and those devices.

The devices form a mesh of groups. Each group has its own trials, and the devices within a group
split each batch between them. Every array of a program has a leading axis with a slot per trial.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

Devices = tuple[Any, ...]

MIN_SHARDED_SIZE = 256
"""With `run.shard_state`, smaller arrays are still kept whole on every device."""
COST_OF_SPLITTING = 1.15
"""A guess at how much slower a step is for exchanging gradients and batch statistics."""


def in_order(devices: Sequence[Any]) -> Devices:
    """Sort devices host by host, so that neighbours in a mesh are on one host."""
    return tuple(sorted(devices, key=lambda device: (device.process_index, device.id)))


def is_accelerator(device: Any) -> bool:
    """Tell whether a device is a GPU or a TPU, and so leaves the host's cores free."""
    return device.platform != "cpu"


def batch_splits(microbatch_size: int, devices: Devices) -> list[int]:
    """List the numbers of devices that can split a batch evenly, in rising order.

    Such a group is either an equal part of one host, or several whole hosts.
    """
    per_host = sum(device.process_index == devices[0].process_index for device in devices)
    splits = []
    for count in range(1, len(devices) + 1):
        divides_evenly = microbatch_size % count == 0 and len(devices) % count == 0
        if divides_evenly and (per_host % count == 0 or count % per_host == 0):
            splits.append(count)
    return splits


def fastest_split(trials: int, microbatch_size: int, devices: Devices, shard_state: bool) -> int:
    """Choose how many devices split each batch, so that a stack's step ends soonest.

    Args:
        trials: The number of trials in the stack.
        microbatch_size: The images in one pass through the network.
        devices: All devices of the stack.
        shard_state: Whether the state is split too, for which the largest group is best.
    """

    def duration(split: int) -> float:
        """Estimate a step's time, in units of one trial's step on one device."""
        trials_per_group = math.ceil(trials * split / len(devices))
        return trials_per_group / split * (COST_OF_SPLITTING if split > 1 else 1)

    splits = batch_splits(microbatch_size, devices)
    return max(splits) if shard_state else min(splits, key=duration)


class Partitioner:
    """Knows which devices hold which trials of one stack.

    Where the trials do not fill the slots, repeats of the last one do. A program therefore always
    spans all of its devices, and stacks of nearly equal size can share one compiled program.

    Args:
        trials: The number of trials in the stack.
        microbatch_size: The images in one pass through the network.
        devices: The devices, in the order of `in_order`.
        shard_state: Whether a group splits the parameters and the optimizer's state too.
        devices_per_trial: How many devices split each batch. By default, the fastest number.
        min_slots: Pad the stack to at least this many slots.

    Attributes:
        device: The first device, which stands for the kind of all.
        groups: The number of groups of `devices_per_trial` devices.
        local_groups: How many of those have devices on this host.
        trials_per_group: The slots of each group.
        slots: For each slot, the index of the trial in it.
        local_slots: The same for the slots on this host's devices.
        shard: `(i, n)` if this host loads the i-th of n slices of its trials' batches.
        replicated: The sharding of an array that every device holds whole.
        per_trial: That of `[slots, ...]`.
        per_image: That of `[slots, images, ...]`.
        per_step: That of `[slots, steps, images, ...]`.
    """

    def __init__(
        self,
        trials: int,
        microbatch_size: int,
        devices: Devices,
        shard_state: bool = False,
        devices_per_trial: int | None = None,
        min_slots: int = 0,
    ) -> None:
        self.trials, self.shard_state, self.device = trials, shard_state, devices[0]
        wanted_slots = max(trials, min_slots)
        self.devices_per_trial = devices_per_trial or fastest_split(
            wanted_slots, microbatch_size, devices, shard_state
        )
        self.groups = len(devices) // self.devices_per_trial
        self.trials_per_group = math.ceil(wanted_slots / self.groups)
        self.slots = [min(slot, trials - 1) for slot in range(self.groups * self.trials_per_group)]

        self.mesh = Mesh(np.reshape(np.array(devices), (self.groups, -1)), ("trial", "data"))
        self.replicated = NamedSharding(self.mesh, P())
        self.per_trial = NamedSharding(self.mesh, P("trial"))
        self.per_image = NamedSharding(self.mesh, P("trial", "data"))
        self.per_step = NamedSharding(self.mesh, P("trial", None, "data"))

        # A host holds either several whole groups, or some devices of one group.
        devices_per_host = len(devices) // jax.process_count()
        hosts_per_group = max(1, self.devices_per_trial // devices_per_host)
        self.local_groups = max(1, devices_per_host // self.devices_per_trial)
        slots_per_host = self.local_groups * self.trials_per_group
        first_slot = jax.process_index() // hosts_per_group * slots_per_host
        self.local_slots = self.slots[first_slot : first_slot + slots_per_host]
        self.shard = jax.process_index() % hosts_per_group, hosts_per_group

    def of_state(self, leaf: Any) -> NamedSharding:
        """Return the sharding of one `[slots, ...]` array of the state.

        With `shard_state`, a large array is split along its longest axis that divides evenly.
        """
        axes = [a for a in range(1, leaf.ndim) if leaf.shape[a] % self.devices_per_trial == 0]
        if not (self.shard_state and axes and math.prod(leaf.shape[1:]) >= MIN_SHARDED_SIZE):
            return self.per_trial
        longest = max(axes, key=lambda axis: leaf.shape[axis])
        return NamedSharding(self.mesh, P("trial", *[None] * (longest - 1), "data"))

    def place(self, trees: Sequence[Any]) -> Any:
        """Stack one host tree per trial into one tree on the devices. Every host gives them all."""

        def put(*leaves: np.ndarray) -> jax.Array:
            stacked = np.stack([leaves[trial] for trial in self.slots])
            sharding = self.of_state(stacked)
            return jax.make_array_from_callback(stacked.shape, sharding, stacked.__getitem__)

        return jax.tree.map(put, *trees)

    def fetch(self, tree: Any) -> list[Any]:
        """Undo `place`: copy each trial's tree from the devices, to every host."""
        if jax.process_count() > 1:
            tree = jax.jit(_identity, out_shardings=self.replicated)(tree)
        leaves, structure = jax.tree.flatten(jax.device_get(tree))
        # Each trial gets its own copy, so that keeping one does not keep the whole stack.
        return [
            jax.tree.unflatten(structure, [np.array(leaf[trial]) for leaf in leaves])
            for trial in range(self.trials)
        ]

    def per_slot(self, values: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
        """Turn one dict of numbers per trial into one dict of float32 `[slots, ...]` arrays."""
        return {
            name: np.array([values[trial][name] for trial in self.slots], np.float32)
            for name in values[0]
        }

    def feed(self, batches: Sequence[Any], sharding: NamedSharding) -> Any:
        """Stack this host's batches, one per local slot or group, and send them to the devices."""

        def stack(*arrays: np.ndarray) -> np.ndarray:
            return np.stack(arrays) if len(arrays) > 1 else arrays[0][None]  # One needs no copy.

        stacked = jax.tree.map(stack, *batches)
        if self.mesh.size == 1:
            return jax.device_put(stacked, sharding)
        return jax.make_array_from_process_local_data(sharding, stacked)


def _identity(tree: Any) -> Any:
    return tree


def is_writer() -> bool:
    """Tell whether this is the one host that writes checkpoints and results."""
    return jax.process_index() == 0


def on_any_host(*flags: bool) -> list[bool]:
    """Return each flag as true if it is true on any host. The hosts wait here for each other."""
    if jax.process_count() == 1:
        return list(flags)
    return multihost_utils.process_allgather(np.array(flags)).any(0).tolist()
