"""Which trials train together, and on which devices. It follows from the plan alone."""

import math
from typing import NamedTuple

from pvjax import ops, runtime
from pvjax.models.build import build, static_part
from pvjax.sweep.plan import Trial, needed
from pvjax.sweep.preflight import estimate
from pvjax.tasks.config import TrialConfig
from pvjax.tasks.objective import fixed_loss_options
from pvjax.train.mesh import Devices, batch_splits
from pvjax.train.step import RUNTIME_KEYS

SMALL_TRIAL_GB = 0.75
MOST_WORKERS = 4
MOST_FUSED, MOST_FUSED_ON_A_CPU = 8, 4
"""Past 64 MB of scratch memory, a CPU's worker thread faults all of it in again at each step."""

Stack = list[Trial]


class Schedule(NamedTuple):
    """A worker for each of `parts` takes one stack after another. A stack has one compiled step."""

    parts: list[Devices]
    stacks: list[Stack]


def schedule(chosen: list[Trial], plan: list[Trial], devices: Devices) -> Schedule:
    """A batch is split as far as it goes, and other trials take the devices that are left.

    A small model keeps neither a CPU's cores nor several chips busy, so there it is never split.
    Small trials of one seed read the same batches, and are fused.
    """
    variants = {trial.name: trial for trial in chosen}
    run, platform = chosen[0].config.run, devices[0].platform
    with ops.traced_for(devices[0]):
        small = {
            name: len(chosen) > 1 and estimate(trial, plan)["memory_gb"] < SMALL_TRIAL_GB
            for name, trial in variants.items()
        }
    sharing = {
        name: max(batch_splits(trial.config.train.rows, devices))
        for name, trial in variants.items()
    }
    if platform == "cpu" and len(devices) == 1:
        workers = min(runtime.cores(), MOST_WORKERS) if all(small.values()) else 1
        parts = [devices] * (run.workers or workers)
    elif devices[0].process_index == devices[-1].process_index:
        size = max(sharing.values())
        parts = [devices[start : start + size] for start in range(0, len(devices), size)]
    else:  # Hosts must keep in step, which threads would not.
        parts = [devices]

    keys = {name: _shared_settings(trial.config) for name, trial in variants.items()}
    families: dict[tuple, dict[int, Stack]] = {}
    for trial in chosen:
        # `@variant` is another model for each seed, and a stack is validated on one set of inputs.
        own = bool(needed([trial])) and trial.config.seed
        family = families.setdefault((keys[trial.name], trial.fold, own), {})
        family.setdefault(trial.config.seed, []).append(trial)

    stacks: list[Stack] = []
    fused = MOST_FUSED_ON_A_CPU if platform == "cpu" else MOST_FUSED
    for by_seed in families.values():
        name, rest = next(iter(by_seed.values()))[0].name, list[Trial]()
        alone = small[name] and platform != "cpu"
        across = max(1, len(parts[0]) // (1 if alone else sharing[name]))
        each = math.ceil(len(chosen) / len(parts))  # In equal stacks, so that none ends alone.
        most = math.ceil(each / math.ceil(each / (fused * across)))
        for trials in by_seed.values():
            if small[name] and len(trials) > across and not run.stack:
                stacks += _cut(trials, math.ceil(len(trials) / math.ceil(len(trials) / most)))
            else:
                rest += trials
        stacks += _cut(rest, run.stack or across)
    places = {trial.dir: place for place, trial in enumerate(chosen)}
    return Schedule(parts, sorted(stacks, key=lambda stack: places[stack[0].dir]))


def _cut(trials: list[Trial], height: int) -> list[Stack]:
    return [trials[start : start + height] for start in range(0, len(trials), height)]


def _shared_settings(config: TrialConfig) -> tuple:
    """All but the seed and the runtime hyperparameters, which are inputs of the step."""
    free = {"seed": True, "train": {*RUNTIME_KEYS}, "model": {"options"}, "data": {"fold"}}
    module = static_part(build(config.model.name, 2, config.model.options))
    fixed = fixed_loss_options(config)
    return module, fixed, config.model_dump_json(exclude=free)  # type: ignore[arg-type]
