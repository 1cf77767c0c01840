"""Write the last line of a dry run: the trials, compilations, disk and time of the whole sweep."""

import collections
from typing import Any

from pvjax import console, runtime
from pvjax.models.cost import cost
from pvjax.sweep import preflight
from pvjax.sweep.plan import Trial, one_of_each
from pvjax.tasks.config import TrialConfig
from pvjax.tasks.registry import task_class
from pvjax.tasks.task import inferred_shapes
from pvjax.train.step import HOST_KEYS, RUNTIME_KEYS

# The costs on one core, rounded from the measurements in docs/speed.md.
COMPILE_SECONDS = 20
TRIAL_SECONDS = 1
IMAGE_SECONDS = 6e-4
CORE_FLOPS = 6e10
RESULT_BYTES = 200_000


def totals(chosen: list[Trial], plan: list[Trial], timed: bool = True) -> str:
    """Estimate what a sweep needs in all.

    Args:
        chosen: The trials to count.
        plan: All trials of the sweep.
        timed: Whether to add the time on this machine's CPU.

    Returns:
        One line for the user.
    """
    runs = collections.Counter(trial.name for trial in chosen)
    programs = set()
    kept_bytes, competing_bytes, seconds = 0.0, [], 0.0
    for name, trial in one_of_each(chosen).items():
        config = trial.config
        module, shape = preflight.check(trial, plan)
        programs.add((module, shape, _compiled_settings(config)))
        trained = preflight.trained_cost(trial, module, shape)

        # Beside the model file, a checkpoint holds the latest and the best weights, the
        # optimizer's state and any moving average.
        sets_of_weights = 2 + preflight.OPTIMIZER_COPIES.get(config.train.optimizer, 2)
        if config.train.ema:
            sets_of_weights += 1
        stored_floats = cost(module, shape).params + sets_of_weights * trained.params
        variant_bytes = runs[name] * 4 * stored_floats
        if config.run.keep == "all":
            kept_bytes += variant_bytes
        else:
            competing_bytes.append(variant_bytes)

        # A training image costs a forward pass and two more for its gradients, at 2 FLOPs per MAC.
        seconds_per_image = IMAGE_SECONDS + 6e9 * trained.gmacs / CORE_FLOPS
        seconds += runs[name] * (TRIAL_SECONDS + _images_seen(config) * seconds_per_image)

    # Under `run.keep = "best"`, the leader and the reference keep their weights.
    disk_bytes = kept_bytes + sum(sorted(competing_bytes)[-2:]) + RESULT_BYTES * len(chosen)
    line = f"Trials: {len(chosen):,}. Compilations: {len(programs):,}. "
    line += f"Disk: about {disk_bytes / 1e9:,.2f} GB."
    if timed:
        minutes = (seconds + COMPILE_SECONDS * len(programs)) / runtime.cores() / 60
        time = console.count(max(1, round(minutes)), "minute")
        if minutes >= 90:
            time = f"{minutes / 60:,.1f} hours"
        cores = console.count(runtime.cores(), "CPU core")
        line += f" Time: roughly {time} on {cores}, from a full cache."
    return line


def _compiled_settings(config: TrialConfig) -> str:
    """Return the settings that shape the compiled step, apart from the model and the data."""
    excluded: Any = {"seed": True, "run": True, "data": True}
    excluded |= {"train": {*RUNTIME_KEYS, *HOST_KEYS}, "model": {"name", "options"}}
    return config.model_dump_json(exclude=excluded)


def _images_seen(config: TrialConfig) -> float:
    """Estimate how many images one trial trains on over all its epochs."""
    if config.train.steps:
        return config.train.steps * config.train.batch_size
    data = config.data
    held_out = data.val_fraction + (1 / data.folds if data.folds else data.test_fraction)
    images = (1 - held_out) * inferred_shapes(task_class(config.task), data).images
    return config.train.epochs * min(images, data.max_train or images)
