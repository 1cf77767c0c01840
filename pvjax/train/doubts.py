"""Warnings about training settings that will not do what they say in a given trial."""

import math

from flax.traverse_util import flatten_dict

from pvjax import console
from pvjax.models.patterns import matches
from pvjax.tasks.config import OPTIMIZERS
from pvjax.tasks.task import Task
from pvjax.train import factories
from pvjax.weights.adapt import STEM_KERNELS


def training_doubts(task: Task) -> list[str]:
    """Return the warnings to print before a trial trains.

    They do not quote the values that a sweep is likely to vary, so that the caller can print each
    distinct message once for all its trials.
    """
    train, steps = task.config.train, task.steps()
    messages = [] if train.optimizer in OPTIMIZERS else factories.doubts(train)

    last_decay = steps / (9 + steps)  # The ramp of `ema_decay`, at the last step.
    if train.ema > last_decay:
        messages.append(
            f"train.ema is never reached in {console.count(steps, 'step')}. The average's decay "
            f"rises as (1 + step) / (10 + step), here to {last_decay:.4g}, so all larger values "
            "give the same model. Lower train.ema, or train for longer."
        )

    if train.patience:
        # The first validation sets the best score, and after the last there is nothing to stop.
        validations = math.ceil(train.last_epoch / train.eval_every)
        in_warmup = train.warmup_steps(steps) // (task.steps_per_epoch * train.eval_every)
        if max(1, in_warmup) + train.patience >= validations:
            messages.append(
                f"train.patience cannot end a trial of {console.count(validations, 'validation')} "
                "early, as those in the warm-up do not count. Lower it, or raise train.epochs."
            )

    model = task.config.model
    if model.lora.rank and not (model.pretrained or model.start_from):
        messages.append(
            "model.lora adapts kernels that are frozen at random values. Give them weights by "
            "model.pretrained or model.start_from."
        )

    if _has_frozen_stem_on_stacked_bands(task):
        messages.append(
            "the pretrained stem reads the stacked thermal channel with its red filters, and is "
            "frozen, so it cannot tell heat from red. Leave the stem out of model.freeze."
        )
    return messages


def _has_frozen_stem_on_stacked_bands(task: Task) -> bool:
    """Tell whether RGB filters were repeated over more channels, and can never grow apart."""
    model, channels = task.config.model, task.preprocessing.channels
    if channels <= 3 or not (model.pretrained and model.freeze):
        return False
    for path, leaf in flatten_dict(task.model.shapes()["params"], sep="/").items():
        reads_all_channels = path.endswith(STEM_KERNELS) and leaf.shape[-2] == channels
        if reads_all_channels and matches(path, model.freeze):
            return True
    return False
