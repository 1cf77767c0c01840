"""Which trials train together, and on which devices. It follows from the plan alone."""

from typing import NamedTuple

from pvjax import ops, runtime
from pvjax.models.build import build, static_part
from pvjax.sweep.plan import Trial
from pvjax.sweep.preflight import estimate
from pvjax.tasks.config import TrialConfig
from pvjax.train.mesh import Devices, batch_splits
from pvjax.train.step import RUNTIME_KEYS

SMALL_TRIAL_GB = 0.75
MOST_WORKERS = 4

Stack = list[Trial]


class Schedule(NamedTuple):
    """A worker for each of `parts` takes one stack after another. A stack has one compiled step."""

    parts: list[Devices]
    stacks: list[Stack]


def schedule(chosen: list[Trial], plan: list[Trial], devices: Devices) -> Schedule:
    """A batch is split as far as it goes, and other trials take the devices that are left.

    A small model keeps neither a CPU's cores nor several chips busy, so there it is never split.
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
    stacks: list[Stack] = []
    filling: dict[tuple, Stack] = {}
    for trial in chosen:
        alone = small[trial.name] and platform != "cpu"
        height = run.stack or max(1, len(parts[0]) // (1 if alone else sharing[trial.name]))
        # `@variant` is another model for each seed, and a stack is validated on one set of inputs.
        own = any(model.startswith("@") for model in trial.config.earlier_models.values())
        key = (keys[trial.name], trial.fold, own and trial.config.seed)
        if key not in filling or len(filling[key]) == height:
            filling[key] = []
            stacks.append(filling[key])
        filling[key].append(trial)
    return Schedule(parts, stacks)


def _shared_settings(config: TrialConfig) -> tuple:
    """All but the seed and the runtime hyperparameters, which are inputs of the step."""
    free = {"seed": True, "train": {*RUNTIME_KEYS}, "model": {"options"}, "data": {"fold"}}
    module = static_part(build(config.model.name, 2, config.model.options))
    return module, config.model_dump_json(exclude=free)  # type: ignore[arg-type]
