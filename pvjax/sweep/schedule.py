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
MOST_FUSED = 8
TINY_TRIAL_GB = 0.03
"""On a CPU, a larger trial gains from fusing only by its frozen layers. A stack also needs more
scratch memory, and past 64 MB a worker thread faults all of it in again at each step."""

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
        sizes = {
            name: estimate(trial, plan)["memory_gb"] if len(chosen) > 1 else math.inf
            for name, trial in variants.items()
        }
    small = {name: size < SMALL_TRIAL_GB for name, size in sizes.items()}
    sharing = {
        name: max(batch_splits(trial.config.train.microbatch_size, devices))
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
    for by_seed in families.values():
        name, rest = next(iter(by_seed.values()))[0].name, list[Trial]()
        alone = small[name] and platform != "cpu"
        across = max(1, len(parts[0]) // (1 if alone else sharing[name]))
        each = math.ceil(len(chosen) / len(parts))  # In equal stacks, so that none ends alone.
        most = math.ceil(each / math.ceil(each / (MOST_FUSED * across)))
        gains = (
            platform != "cpu" or sizes[name] < TINY_TRIAL_GB or variants[name].config.model.freeze
        )
        for trials in by_seed.values():
            if small[name] and gains and len(trials) > across and not run.stack:
                stacks += _cut(trials, math.ceil(len(trials) / math.ceil(len(trials) / most)))
            else:
                rest += trials
        stacks += _cut(rest, run.stack or across)
    places = {trial.dir: place for place, trial in enumerate(chosen)}
    stacks.sort(key=lambda stack: places[stack[0].dir])
    # Workers begin with different programs, or all would wait for one compilation.
    firsts: dict[tuple, Stack] = {}
    for stack in stacks:
        firsts.setdefault(keys[stack[0].name], stack)
    opening = list(firsts.values())[: len(parts)]
    return Schedule(parts, sorted(stacks, key=lambda stack: not any(stack is s for s in opening)))


def _cut(trials: list[Trial], height: int) -> list[Stack]:
    return [trials[start : start + height] for start in range(0, len(trials), height)]


def _shared_settings(config: TrialConfig) -> tuple:
    """All but the seed and the runtime hyperparameters, which are inputs of the step."""
    free = {"seed": True, "train": {*RUNTIME_KEYS}, "model": {"options"}, "data": {"fold"}}
    module = static_part(build(config.model.name, 2, config.model.options))
    fixed = fixed_loss_options(config)
    return module, fixed, config.model_dump_json(exclude=free)  # type: ignore[arg-type]
