"""Warns, before training starts, of settings and axes that cannot show in the results.

Each key that the user sets or varies is tested on its own. Take `augment.hue = 10` on grey images:
the trial is traced once as it is, and once with `augment.hue = 5`. Both traces have the same
digest, so the key has no effect. A key is reported only if that holds in every variant that sets
it, so a sweep over optimizers may set `train.muon_channels` for all of them.

Where the answer is not known, a key is taken to have an effect. `pvjax.train.doubts` covers the
moving average, patience, and the settings that outside optimizers ignore.
"""

import json
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict

from pvjax import console
from pvjax.config.schema import flatten
from pvjax.data.config import SPLIT_KEYS
from pvjax.report.formatting import names_or_count
from pvjax.report.references import without_reference
from pvjax.sweep.configs import config_of, resolved
from pvjax.sweep.design import axis_keys, expanded
from pvjax.sweep.exclusion import excluded_by_rule
from pvjax.sweep.experiment import Experiment, Settings, list_key
from pvjax.sweep.identity import batch_shapes, network_of, optimizer_digest, trace_step
from pvjax.sweep.manifest import as_key, changed_keys, defining_settings
from pvjax.sweep.plan import Trial
from pvjax.sweep.sampling import confounded_axes
from pvjax.tasks.config import OPTIMIZERS
from pvjax.tasks.task import Task
from pvjax.train.doubts import training_doubts
from pvjax.train.feature_cache.store import predicted_views
from pvjax.train.kernels import Kernel
from pvjax.train.optimizer import learning_rate
from pvjax.weights.fingerprint import digest, of_network

NO_EFFECT = "no effect on this task, model and data"

# In these tables, an entry stands for every key that begins with it.
_OBJECTIVE_KEYS = (
    "augment.",
    "train.loss",
    "train.label_smoothing",
    "test.flips",
    "distill.weight",
    "distill.temperature",
)
_COLOUR_KEYS = (
    "augment.brightness",
    "augment.contrast",
    "augment.noise",
    "augment.saturation",
    "augment.hue",
    "augment.extra",
)
_PIXEL_KEYS = ("data.modality", "data.size", "data.max_side", "data.channels")
_SPLIT_KEYS = (*(f"data.{key}" for key in SPLIT_KEYS if "fold" not in key), "data.max_train")
_SCHEDULE_KEYS = ("train.warmup", "train.schedule", "train.eval_every", "train.dtype")

_TESTED_ONLY_IF_VARIED = {*_PIXEL_KEYS, *_SCHEDULE_KEYS, "data.split", "train.loss"}
"""These are honoured even where another value comes to the same, as `data.channels = 1` is."""

_SHOWN_BY_IDENTITY = (
    *_OBJECTIVE_KEYS,
    *_PIXEL_KEYS,
    "data.max_train",
    "model.name",
    "model.options.",
    "train.optimizer",
    "train.momentum",
    "train.dtype",
)
"""The whole effect of these shows in a trial's traced code or in its prepared data."""


def warn_of_doubtful_design(
    experiment: Experiment,
    overrides: Settings,
    given_keys: Collection[str],
    variants: Mapping[str, Trial],
    tasks: Mapping[str, Task],
) -> None:
    """Print a warning for each way in which the sweep will not compare what it seems to.

    Args:
        experiment: The experiment, with its axes.
        overrides: This launch's `--set`.
        given_keys: The keys that the user has set, as opposed to shipped files.
        variants: A trial of each variant to check, by name.
        tasks: Their tasks, after `identify`. A dry run has none, and only compares settings.
    """
    without_axes = expanded(experiment)
    changes = without_axes.variants
    _warn_of_exclusions(experiment, without_axes, overrides)
    overridden_axes = _overridden(axis_keys(experiment), overrides)
    for key in overridden_axes:
        console.warn(f"--set gives all variants one {key}, so that axis has no effect.")
    _warn_of_confounding(experiment)

    ineffective = []
    if tasks:
        setters = _variants_by_key(experiment, changes, overrides, given_keys)
        ineffective = _ineffective_keys(setters, variants, tasks)
    for key in ineffective:
        console.warn(f"{key} has {NO_EFFECT}.")

    if not overridden_axes:
        varied_keys = {key for variant in changes.values() for key in variant}
        _warn_of_twins(variants, tasks, _overridden(varied_keys, overrides), ineffective)

    doubts: dict[str, None] = {}
    for task in tasks.values():
        doubts |= dict.fromkeys(training_doubts(task))
    for doubt in doubts:
        console.warn(doubt)


def _is_within(key: str, outer_key: str) -> bool:
    """Tell whether a key is `outer_key`, or names something in that table or list."""
    return key == outer_key or key.startswith(f"{outer_key}.")


def _overridden(keys: Collection[str], overrides: Settings) -> list[str]:
    """List the keys of `--set` that replace any of these keys."""
    return [outer for outer in overrides if any(_is_within(key, outer) for key in keys)]


def _warn_of_exclusions(
    experiment: Experiment, without_axes: Experiment, overrides: Settings
) -> None:
    """Name the rules of `exclude` that match nothing, and the points left without a reference."""
    matches = excluded_by_rule(without_axes, overrides)
    for rule, names in zip(experiment.exclude, matches, strict=True):
        if not names:
            values = " and ".join(f"{key} = {value}" for key, value in flatten(rule).items())
            console.warn(f"no point has {values}, so that rule of `exclude` has no effect.")

    excluded: set[str] = set().union(*matches)
    if not excluded:
        return
    kept_candidates = [name for name in without_axes.variants if name not in excluded]
    kept_variants = dict.fromkeys(without_axes.tuned.get(name, name) for name in kept_candidates)
    if unpaired := without_reference(experiment.reference, kept_variants):
        console.warn(
            f"`exclude` leaves no reference at the point of {names_or_count(unpaired)}, so "
            "nothing is compared there."
        )


def _warn_of_confounding(experiment: Experiment) -> None:
    """Name the sampled axes that move together."""
    pairs = confounded_axes(experiment)
    if pairs:
        named = [f"{pair.keys[0]} with {pair.keys[1]} ({pair.correlation:.2f})" for pair in pairs]
        if len(named) > 6:
            named[5:] = [f"and {len(named) - 5} more pairs"]
        console.warn(
            "some axes are so correlated in the sampled points that their effects cannot be told "
            f"apart: {', '.join(named)}. Raise `samples`, best to a power of two that is at least "
            "twice the number of axes."
        )


def _variants_by_key(
    experiment: Experiment,
    changes: Mapping[str, Settings],
    overrides: Settings,
    given_keys: Collection[str],
) -> dict[str, list[str]]:
    """For each key that the user sets or an axis varies, list the variants that it is set in.

    The element of a list, such as `ratios.1`, is entered both as itself and as the whole list.
    """
    axes = axis_keys(experiment)
    setters: dict[str, list[str]] = {}
    for name, variant in changes.items():
        for key in experiment.settings | variant | overrides:
            if key in given_keys or any(_is_within(key, axis) for axis in axes):
                for entered_key in dict.fromkeys([list_key(key), key]):
                    setters.setdefault(entered_key, []).append(name)
    return setters


def _ineffective_keys(
    setters: Mapping[str, list[str]], variants: Mapping[str, Trial], tasks: Mapping[str, Task]
) -> list[str]:
    """List the keys that have no effect in any of the variants that set them."""
    settings = {name: defining_settings(trial) for name, trial in variants.items()}
    ineffective = []
    for key, names in setters.items():
        if list_key(key) in ineffective:  # That covers the list's elements.
            continue
        checked = [name for name in dict.fromkeys(names) if name in tasks]
        values = [variant[key] for variant in settings.values() if key in variant]
        if checked and not any(_has_effect(key, variants[name], values, tasks) for name in checked):
            ineffective.append(key)
    return ineffective


def _has_effect(
    key: str, trial: Trial, values_in_sweep: list[Any], tasks: Mapping[str, Task]
) -> bool:
    """Tell whether the computation of this trial's variant depends on the key."""
    task = tasks[trial.name]
    if (known := _known_effect(key, trial, task)) is not None:
        return known
    differs = _comparison_for(key, task)
    if differs is None:
        return True

    try:
        settings = _with_another_value(key, task, values_in_sweep)
        if settings is None:
            return True
        config = config_of(settings, key)
        # Preparing the images anew would take too long for a warning.
        if key in _PIXEL_KEYS and all(config.data != t.config.data for t in tasks.values()):
            return True
        with console.stderr.capture():  # Warnings about a value that nobody asked for mislead.
            return differs(task, type(task)(config))
    except Exception:  # The other value is refused, or does not fit the weights. So it matters.
        return True


def _known_effect(key: str, trial: Trial, task: Task) -> bool | None:
    """Answer for the keys that need no second trace, and return None for all others."""
    config = task.config
    if key != list_key(key):  # A trace shows only whether a list is read, not which elements are.
        return key not in _unread_keys(task)
    if key == "train.muon_channels":
        return config.train.optimizer == "muon"
    if key == "data.max_side" and config.data.size:
        return False
    if key == "data.fill_to" and config.data.fill_to:
        return task.epoch_size > len(task.splits.train) or bool(config.data.balance)
    if key == "train.class_weights" and resolved(config)[key]:
        _, class_sizes = np.unique(task.splits.labels[task.splits.train], return_counts=True)
        return len(set(class_sizes)) > 1
    if key in trial.inputs:  # It is a runtime hyperparameter that the network reads.
        return True
    return None


def _unread_keys(task: Task) -> list[str]:
    """List the keys of the list elements that the network says it does not read."""
    return [f"model.options.{name}" for name in getattr(task.module, "unread_options", [])]


def _comparison_for(key: str, task: Task) -> Callable[[Task, Task], bool] | None:
    """Choose a function `differs(task, other)` for this key, or None if no test can show it."""
    if key.startswith("model.options."):
        return _networks_differ
    # The first cached views are the images as prediction sees them. Only mixup acts on those.
    views, changes_images = task.config.train.views, key.startswith("augment.")
    has_only_plain_views = views > 0 and views <= predicted_views(task.objective)
    if changes_images and has_only_plain_views and key != "augment.mixup":
        return lambda task, other: False
    # A detector's or a segmenter's geometric augmentation runs on the host, out of a trace's sight.
    if changes_images and task.view_settings and not key.startswith(_COLOUR_KEYS):
        return None
    if key.startswith(_OBJECTIVE_KEYS):
        return _traces_differ
    if key.startswith(("train.optimizer_options.", "train.learning_rate")):
        return None if task.config.train.optimizer in OPTIMIZERS else _optimizers_differ
    if key in _SCHEDULE_KEYS:
        return lambda task, other: _schedule_of(task) != _schedule_of(other)
    if key in _PIXEL_KEYS or key in _SPLIT_KEYS:
        return lambda task, other: _data_of(task) != _data_of(other)
    return None


def _with_another_value(key: str, task: Task, values_in_sweep: Iterable[Any]) -> Settings | None:
    """Return the task's settings with this key changed, or None if no value makes a fair test."""
    settings = flatten(task.config.model_dump(mode="json"))
    value = resolved(task.config)[key]
    for other_value in values_in_sweep:
        if other_value != value:
            return settings | {key: other_value}
    if key in _TESTED_ONLY_IF_VARIED:
        return None

    # A default that is written out loses nothing by being ignored.
    unset = {other: item for other, item in settings.items() if other != key}
    default = resolved(config_of(unset, key)).get(key)
    if value == default:
        return None

    # A number is changed and not unset, since a function's own default may be this very value.
    if isinstance(value, bool):
        return settings | {key: not value}
    if isinstance(value, int):
        return settings | {key: 2 * value or 1}
    if isinstance(value, float):
        return settings | {key: value / 2 or 0.5}
    return None if default is None else unset


def _networks_differ(task: Task, other: Task) -> bool:
    """Compare two networks. Most options show in one quick trace, with the first one's weights."""
    model = task.model
    if other.model == model:  # They differ in a runtime hyperparameter, which is not read.
        return False
    predicting = of_network(other.model.module, model.shapes(), model.image_shape)
    return predicting.parts != network_of(model).parts or _traces_differ(task, other)


def _traces_differ(task: Task, other: Task) -> bool:
    """Compare the traces of two steps that take the same batches."""
    batch = batch_shapes(task)
    return trace_step(task, batch).digests != trace_step(other, batch).digests


def _optimizers_differ(task: Task, other: Task) -> bool:
    """Compare two optimizers on one kernel, which is quick, and then on the model's parameters."""
    one_kernel = {"kernel": jax.ShapeDtypeStruct((4, 4), np.float32)}
    kernels = {"kernel": Kernel((0,), (1,), channels=4)}
    for params in (one_kernel, one_kernel | flatten_dict(task.model.shapes()["params"], sep="/")):
        digests = {optimizer_digest(t.config.train, params, kernels) for t in (task, other)}
        if len(digests) > 1:
            return True
    return False


def _schedule_of(task: Task) -> list[object]:
    """Summarise when a trial validates, its learning rates, and the type that it computes in."""
    train, steps = task.config.train, task.steps()
    rates = [learning_rate(train, step, steps) for step in (0, steps // 3, steps - 1)]
    return [min(train.eval_every, train.last_epoch), rates, train.activation_dtype]


def _data_of(task: Task) -> list[object]:
    """Summarise which images a trial gets in each split, and how they are prepared."""
    splits = task.splits
    return [_pixels_of(task), splits.train.tolist(), splits.val.tolist(), splits.test.tolist()]


def _pixels_of(task: Task) -> str:
    """Hash how the images are prepared, and what the validation images then look like."""
    dataset = task.dataset
    return digest(dataset.preprocessing, dataset.hashes(task.splits.val).tobytes())


def _warn_of_twins(
    variants: Mapping[str, Trial],
    tasks: Mapping[str, Task],
    overridden: list[str],
    reported_keys: list[str],
) -> None:
    """Name the variants that are the same computation, unless `reported_keys` explain that."""
    groups: dict[str, dict[str, Settings]] = {}
    for name, trial in variants.items():
        settings = defining_settings(trial)
        if tasks:
            computation = _computation(trial, tasks[name], settings)
        else:  # The data's content is not known, so its location stands for it.
            computation = settings | {"data": trial.settings["data"]}
        groups.setdefault(as_key(computation), {})[name] = settings

    groups_by_reason: dict[str, list[str]] = {}
    for group in groups.values():
        first, *others = group.values()
        keys = set().union(*(changed_keys(first, other) for other in others))
        if not others or (keys and keys.issubset(reported_keys)):
            continue
        if keys:
            reason = f"the change of {', '.join(sorted(keys))} has {NO_EFFECT}"
        elif overridden:
            reason = f"--set gives them all one {', '.join(overridden)}"
        else:
            reason = "they have the same settings"
        groups_by_reason.setdefault(reason, []).append(" = ".join(group))

    for reason, (example, *more) in groups_by_reason.items():
        if more:
            example += f" (and {console.count(len(more), 'more group')})"
        console.warn(f"the variants {example} are the same computation: {reason}.")


def _computation(trial: Trial, task: Task, settings: Settings) -> Settings:
    """Describe what a variant computes: by digests where they are known, and else by settings."""
    train = task.config.train
    described = {k: value for k, value in settings.items() if not k.startswith(_SHOWN_BY_IDENTITY)}
    if train.optimizer != "muon":
        del described["train.muon_channels"]
    described["host"] = [_pixels_of(task), task.view_settings, train.activation_dtype]
    return described | _inputs_that_are_read(trial, task) | (trial.code.parts if trial.code else {})


def _inputs_that_are_read(trial: Trial, task: Task) -> Settings:
    """Return the trial's inputs, with None for each list element that the network does not read."""
    inputs: Settings = dict(trial.inputs)
    for key in _unread_keys(task):
        whole_key, _, index = key.rpartition(".")
        if whole_key in inputs:
            values = json.loads(inputs[whole_key])
            values[int(index)] = None
            inputs[whole_key] = json.dumps(values)
    return inputs
