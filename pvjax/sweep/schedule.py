"""Decide which trials train together in a stack, and on which devices.

A large model gets the whole CPU, or has each batch split over as many devices as divide it.
A small model is never split. Each accelerator computes as many of its trials at a time as fit in
memory. On a CPU, stacking only pays when trials share work, such as a frozen backbone, so other
small models train one trial per core.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import jax

from pvjax import console, ops, runtime
from pvjax.errors import InputError
from pvjax.models.build import build, static_part
from pvjax.sweep.plan import Trial, needed
from pvjax.sweep.preflight import estimate
from pvjax.tasks.config import TrialConfig
from pvjax.tasks.objective import fixed_loss_options
from pvjax.tasks.task import Task
from pvjax.train.feeding import MAX_TABLE_BYTES
from pvjax.train.mesh import Devices, batch_splits, is_accelerator
from pvjax.train.program import Layout
from pvjax.train.step import RUNTIME_KEYS, Step

SMALL_TRIAL_GB = 0.75
"""A trial that needs less memory keeps neither a CPU's cores nor one accelerator busy."""
TINY_TRIAL_GB = 0.03
"""On a CPU, a larger trial gains from a stack only by its frozen layers. A stack also needs more
scratch memory, and past 64 MB a worker thread faults all of it in again at each step."""
MAX_CPU_WORKERS = 4
MAX_TRIALS_PER_CPU = 8
MAX_EXTRA_TRIALS_PER_CPU = 2
"""A full stack takes this many more, as cutting it in two would compile two more programs."""
MAX_TRIALS_PER_ACCELERATOR = 128
MAX_STACK_SIZE = 256
"""Each trial of a stack holds a lock, and so an open file, while it trains."""
USABLE_MEMORY_FRACTION = 0.5
"""A trial's memory is only estimated, so a stack leaves this much room for error."""
USABLE_MEMORY_FRACTION_ON_TPU = 0.25
"""A TPU pads channels to 128, so a small trial needs far more memory there than on a GPU."""
ASSUMED_DEVICE_BYTES = 16e9
"""For an accelerator that does not say how much memory it has."""

OpenTask = Callable[[Trial], Task]


@dataclass(frozen=True, eq=False)
class Stack:
    """Trials that train together, in one compiled step.

    Attributes:
        trials: They differ only in their seed, fold and runtime hyperparameters.
        family: Equal for all stacks of trials that differ in nothing else.
        devices_per_trial: How many devices split each batch, or None for the fastest number.
        usual_size: The size to which the family's stacks are padded, to share one program.
    """

    trials: list[Trial]
    family: Hashable = None
    devices_per_trial: int | None = None
    usual_size: int = 0

    def layout(self, devices: Devices) -> Layout:
        """Return how the stack uses a worker's devices. On one host, it leaves out spare ones."""
        if self.devices_per_trial and _on_one_host(devices):
            devices = devices[: self.devices_per_trial * max(len(self.trials), self.usual_size)]
        return Layout(devices, self.devices_per_trial, usual_size=self.usual_size)


@dataclass(frozen=True)
class Schedule:
    """The stacks in their order, and the workers that each take one stack after another.

    Attributes:
        workers: The devices of each worker. Workers on a CPU share its one device.
        stacks: Every chosen trial is in exactly one.
    """

    workers: list[Devices]
    stacks: list[Stack]


def schedule(
    chosen: list[Trial],
    plan: list[Trial],
    devices: Devices,
    open_task: OpenTask | None = None,
    device_bytes: float | None = None,
) -> Schedule:
    """Cut a sweep's trials into stacks. The same plan and devices give the same stacks.

    Args:
        chosen: The trials to train.
        plan: All trials of the sweep.
        devices: The devices, in the order of `mesh.in_order`.
        open_task: Gives a trial's task, to tell which folds can share a stack. Without it, all
            folds are assumed to, and no data is read.
        device_bytes: The memory of one accelerator. By default, it is asked.

    Raises:
        InputError: `run.devices_per_trial` does not divide the devices and the batch.
    """
    variants = {trial.name: trial for trial in chosen}
    memory_gb = dict.fromkeys(variants, math.inf)  # One trial on one device needs no estimate.
    if len(chosen) > 1 or len(devices) > 1:
        with ops.traced_for(devices[0]):
            memory_gb = {name: estimate(t, plan)["memory_gb"] for name, t in variants.items()}
    splits = {
        name: _devices_per_trial(trial.config, memory_gb[name], devices)
        for name, trial in variants.items()
    }
    workers = _workers(variants, memory_gb, splits, devices)

    settings = {name: _compiled_settings(trial.config) for name, trial in variants.items()}

    def family_of(trial: Trial) -> Hashable:
        # `@variant` names another model for each seed and fold, which may change the inputs.
        reads_another_trial = bool(needed([trial]))
        return settings[trial.name], _batches_of(trial) if reads_another_trial else None

    stacks = []
    for trials in _grouped(chosen, family_of):
        name = trials[0].name
        pieces = _cut(trials, memory_gb[name], len(chosen), workers, open_task, device_bytes)
        pads = _is_like_an_accelerator(devices) and not trials[0].config.run.stack
        usual_size = max(map(len, pieces)) if pads else 0
        stacks += [Stack(piece, settings[name], splits[name], usual_size) for piece in pieces]

    batching = chosen[0].config.run.batching
    if batching != "auto" and all(len(stack.trials) <= len(workers[0]) for stack in stacks):
        console.warn(
            f"run.batching = {batching} has no effect, as no device gets more than one trial at a "
            "time. Set run.stack to change that."
        )
    return Schedule(workers, _in_training_order(stacks, chosen, len(workers)))


def trials_that_fit(memory_gb: float, device: Any, device_bytes: float | None = None) -> int:
    """Return how many small trials one device should compute at a time.

    Args:
        memory_gb: The estimate for one trial.
        device: The device.
        device_bytes: Its memory. By default, it is asked.
    """
    if not is_accelerator(device):
        return MAX_TRIALS_PER_CPU
    if device_bytes is None:
        # Whole gigabytes, so that all hosts come to the same stacks.
        local = jax.local_devices()[0].memory_stats() or {}
        device_bytes = local.get("bytes_limit", ASSUMED_DEVICE_BYTES) // 10**9 * 10**9
    fraction = USABLE_MEMORY_FRACTION_ON_TPU if device.platform == "tpu" else USABLE_MEMORY_FRACTION
    usable = fraction * (device_bytes - MAX_TABLE_BYTES)
    return max(1, min(MAX_TRIALS_PER_ACCELERATOR, int(usable / (memory_gb * 1e9))))


def split_evenly(trials: list[Trial], max_size: int) -> list[list[Trial]]:
    """Cut trials into the fewest pieces of at most `max_size`, all but the last of equal size."""
    return _chunks(trials, _even_size(len(trials), max_size))


def _devices_per_trial(config: TrialConfig, memory_gb: float, devices: Devices) -> int | None:
    """Return how many devices must split a batch, or None if each stack takes its fastest split."""
    asked, microbatch_size = config.run.devices_per_trial, config.train.microbatch_size
    if asked and asked not in (possible := batch_splits(microbatch_size, devices)):
        raise InputError(
            f"run.devices_per_trial = {asked} cannot split {microbatch_size} images over "
            f"{console.count(len(devices), 'device')}. Use {' or '.join(map(str, possible))}."
        )
    never_split = memory_gb < SMALL_TRIAL_GB and not config.run.shard_state
    return asked or (1 if never_split else None)


def _workers(
    variants: dict[str, Trial],
    memory_gb: dict[str, float],
    splits: dict[str, int | None],
    devices: Devices,
) -> list[Devices]:
    """Divide the devices among threads, each of which trains one stack at a time."""
    all_small = max(memory_gb.values()) < SMALL_TRIAL_GB
    if not _is_like_an_accelerator(devices):
        asked = next(iter(variants.values())).config.run.workers
        return [devices] * (asked or (min(runtime.cores(), MAX_CPU_WORKERS) if all_small else 1))

    # Small trials fill all devices from one program. Hosts must keep in step, as threads do not.
    if (all_small and all(splits.values())) or not _on_one_host(devices):
        return [devices]
    size = max(
        splits[name] or max(batch_splits(trial.config.train.microbatch_size, devices))
        for name, trial in variants.items()
    )
    return [devices[start : start + size] for start in range(0, len(devices), size)]


def _cut(
    trials: list[Trial],
    memory_gb: float,
    sweep_size: int,
    workers: list[Devices],
    open_task: OpenTask | None,
    device_bytes: float | None,
) -> list[list[Trial]]:
    """Cut the trials of one family into stacks."""
    config, devices = trials[0].config, workers[0]
    same_batches = _grouped(trials, _batches_of)
    split = _devices_per_trial(config, memory_gb, devices)
    groups = len(devices) // (split or max(batch_splits(config.train.microbatch_size, devices)))

    if config.run.stack or memory_gb >= SMALL_TRIAL_GB:
        size = config.run.stack or groups
        pools = _pooled_over_folds(same_batches, open_task) if size > 1 else same_batches
        return [piece for pool in pools for piece in _chunks(pool, size)]

    if _is_like_an_accelerator(devices) or config.run.batching == "vmap":
        size = min(MAX_STACK_SIZE, groups * trials_that_fit(memory_gb, devices[0], device_bytes))
        # Trials that read the same batches share work, so they stay apart if they can fill a stack.
        fill_stacks = all(2 * len(group) > size for group in same_batches)
        pools = same_batches if fill_stacks else _pooled_over_folds(same_batches, open_task)
    else:
        # Each worker gets an equal number of equal stacks, so that none ends alone.
        size = _even_size(math.ceil(sweep_size / len(workers)), MAX_TRIALS_PER_CPU)
        if memory_gb >= TINY_TRIAL_GB and not config.model.freeze:
            size = 1
        elif size == MAX_TRIALS_PER_CPU:
            largest = max(map(len, same_batches))
            size = max(size, largest) if largest <= size + MAX_EXTRA_TRIALS_PER_CPU else size
        pools = same_batches
    return [piece for pool in pools for piece in split_evenly(pool, size)]


def _pooled_over_folds(groups: list[list[Trial]], open_task: OpenTask | None) -> list[list[Trial]]:
    """Join groups of trials whose folds give the same program and the same steps per epoch."""
    trials = [trial for group in groups for trial in group]
    one_per_fold = {trial.fold: trial for trial in trials}
    if open_task is None or len(one_per_fold) == 1:
        return [trials]
    signatures = {}
    for fold, trial in one_per_fold.items():
        task = open_task(trial)
        shapes = tuple(array.shape for array in task.example_batch().values())
        signatures[fold] = Step.of(task), task.classes, task.steps_per_epoch, shapes
    return _grouped(trials, lambda trial: signatures[trial.fold])


def _in_training_order(stacks: list[Stack], chosen: list[Trial], workers: int) -> list[Stack]:
    """Keep the plan's order, but let the workers begin by compiling different programs."""
    positions = {trial.dir: position for position, trial in enumerate(chosen)}
    stacks = sorted(stacks, key=lambda stack: positions[stack.trials[0].dir])
    first_of_family: dict[Hashable, Stack] = {}
    for stack in stacks:
        first_of_family.setdefault(stack.family, stack)
    opening = list(first_of_family.values())[:workers]
    return opening + [stack for stack in stacks if stack not in opening]


def _compiled_settings(config: TrialConfig) -> tuple:
    """Return all settings but the seed, the fold and the runtime hyperparameters."""
    inputs: Any = {"seed": True, "train": {*RUNTIME_KEYS}, "model": {"options"}, "data": {"fold"}}
    module = static_part(build(config.model.name, 2, config.model.options))
    return module, fixed_loss_options(config), config.model_dump_json(exclude=inputs)


def _is_like_an_accelerator(devices: Devices) -> bool:
    """Several CPU devices count as accelerators, which lets a laptop try their schedule."""
    return is_accelerator(devices[0]) or len(devices) > 1


def _on_one_host(devices: Devices) -> bool:
    return devices[0].process_index == devices[-1].process_index


def _batches_of(trial: Trial) -> Hashable:
    return trial.config.seed, trial.fold


def _grouped(trials: Iterable[Trial], key: Callable[[Trial], Hashable]) -> list[list[Trial]]:
    groups: dict[Hashable, list[Trial]] = {}
    for trial in trials:
        groups.setdefault(key(trial), []).append(trial)
    return list(groups.values())


def _even_size(count: int, max_size: int) -> int:
    return math.ceil(count / math.ceil(count / max_size))


def _chunks(trials: list[Trial], size: int) -> list[list[Trial]]:
    return [trials[start : start + size] for start in range(0, len(trials), size)]
