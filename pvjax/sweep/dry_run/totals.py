"""The last line of a dry run: what the whole sweep will need."""

import collections

from pvjax import runtime
from pvjax.models.cost import cost
from pvjax.sweep import preflight
from pvjax.sweep.plan import Trial, one_of_each
from pvjax.tasks.registry import task_class
from pvjax.tasks.task import inferred_shapes
from pvjax.train.step import HOST_KEYS, RUNTIME_KEYS

COMPILE_SECONDS, TRIAL_SECONDS, IMAGE_SECONDS, CORE_FLOPS = 20, 1, 6e-4, 6e10
"""Of one core, rounded from the measurements in docs/speed.md."""
RESULT_BYTES = 200_000


def totals(chosen: list[Trial], plan: list[Trial], timed: bool = True) -> str:
    repeats = collections.Counter(trial.name for trial in chosen)
    programs, kept, judged, seconds = set(), 0.0, [], 0.0
    for name, trial in one_of_each(chosen).items():
        config, (module, shape) = trial.config, preflight.check(trial, plan)
        unread = {"train": {*RUNTIME_KEYS, *HOST_KEYS}, "model": {"name", "options"}}
        unread |= dict.fromkeys(("seed", "run", "data"), True)  # type: ignore[arg-type]
        programs.add((module, shape, config.model_dump_json(exclude=unread)))

        whole, trained = cost(module, shape), preflight.trained_cost(trial, module, shape)
        # A checkpoint holds the latest and the best weights, the optimizer's and the average.
        copies = (
            2 + preflight.OPTIMIZER_COPIES.get(config.train.optimizer, 2) + bool(config.train.ema)
        )
        size = repeats[name] * 4 * (whole.params + copies * trained.params)
        if config.run.keep == "all":
            kept += size
        else:
            judged.append(size)

        data = config.data
        held = data.val_fraction + (1 / data.folds if data.folds else data.test_fraction)
        images = (1 - held) * inferred_shapes(task_class(config.task), data).images
        seen = config.train.epochs * min(images, data.max_train or images)
        image_seconds = IMAGE_SECONDS + 6e9 * trained.gmacs / CORE_FLOPS
        seconds += repeats[name] * (TRIAL_SECONDS + seen * image_seconds)

    disk = kept + sum(sorted(judged)[-2:]) + RESULT_BYTES * len(chosen)
    minutes = (seconds + COMPILE_SECONDS * len(programs)) / runtime.cores() / 60
    time = f"{minutes / 60:,.1f} hours" if minutes >= 90 else f"{max(1, minutes):.0f} minutes"
    line = f"Trials: {len(chosen):,}. Compilations: {len(programs):,}. "
    line += f"Disk: about {disk / 1e9:,.2f} GB."
    return (
        line + f" Time: roughly {time} on {runtime.cores()} CPU cores, from a full cache." * timed
    )
