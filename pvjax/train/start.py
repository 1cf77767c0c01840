"""The weights that a trial starts from."""

import contextlib
import itertools

import numpy as np

from pvjax import console
from pvjax.errors import InputError
from pvjax.models.build import knobs
from pvjax.tasks.config import ModelConfig
from pvjax.tasks.network import Variables
from pvjax.tasks.task import Task
from pvjax.weights.model_file import read_model
from pvjax.weights.pretrained import load_matching, load_pretrained

PIXELS_SAMPLED = 4_000_000


def starting_variables(fresh: Variables, config: ModelConfig, task: Task) -> Variables:
    """`fresh` with the trial's knobs, any earlier weights, and the normalisation they expect."""
    variables = fresh | ({"knobs": knobs(task.module)} if "knobs" in fresh else {})
    pixels, shape = None, task.preprocessing
    for source in config.pretrained:
        variables, report = load_pretrained(
            task.module, variables, source, (shape.height, shape.width)
        )
        console.say(report.summary())
        pixels = {"mean": report.mean, "std": report.std}
    if config.start_from:
        saved = read_model(config.start_from)
        if len(saved.variables) > 1:
            raise InputError(
                f"model.start_from: {config.start_from} is an ensemble. Name a member."
            )
        earlier = saved.variables[0]
        if saved.description.classes != task.classes:
            kept = {k: v for k, v in earlier["params"].items() if not k.startswith("head")}
            earlier = earlier | {"params": kept}
        earlier = task.adapt(earlier, variables)
        variables, report = load_matching(variables, earlier)
        console.say(report.summary())
        pixels = earlier.get("pixels")
    pixels = pixels or _pixel_statistics(task)
    return variables | {"pixels": {k: _by_channel(v, shape.channels) for k, v in pixels.items()}}


def _by_channel(values: object, channels: int) -> np.ndarray:
    array = np.asarray(values, np.float32)
    return array if len(array) == channels else np.full(channels, array.mean(), np.float32)


def _pixel_statistics(task: Task) -> dict:
    with contextlib.closing(task.train_batches(0, (0, 1))) as batches:
        first = next(batches)["image"]
        more = min(15, PIXELS_SAMPLED // first.size)
        images = np.concatenate([first, *(b["image"] for b in itertools.islice(batches, more))])
    pixels = images.reshape(-1, images.shape[-1]) / 255
    return {"mean": pixels.mean(0), "std": np.maximum(pixels.std(0), 0.01)}
