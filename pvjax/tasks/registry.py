"""Every task by name, and the config that a trial's settings make under it."""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, get_args

from pvjax.config import plugins
from pvjax.config.schema import flatten, keys, parse, unflatten
from pvjax.errors import InputError, unknown
from pvjax.models.table import task_of
from pvjax.tasks.config import ModelConfig, TrialConfig

if TYPE_CHECKING:
    from pvjax.tasks.predictor import Predictor
    from pvjax.tasks.task import Task

BUILT_IN = {
    "classify": ("Classification", "Classifier"),
    "detect": ("Detection", "Detector"),
    "segment": ("Segmentation", "Segmenter"),
}
"""The classes in each folder's `task` and `predictor`. Prediction never imports the first."""

_registered: dict[str, type["Task"]] = {}


def register_task(name: str, task: type["Task"]) -> None:
    """Make `task = "name"` mean this subclass of `pvjax.SimpleTask`, in this process."""
    if not isinstance(name, str) or not name or ":" in name or name in BUILT_IN:
        raise InputError(f"{name!r} cannot name a task: it is taken or not valid. Choose another.")
    _registered[name] = _checked(name, task)


def is_known(name: str) -> bool:
    return name in BUILT_IN or name in _registered or plugins.imported(name) is not None


def task_class(name: str) -> type["Task"]:
    if name in BUILT_IN:
        return getattr(importlib.import_module(f"pvjax.tasks.{name}.task"), BUILT_IN[name][0])
    if not is_known(name):
        raise unknown("task", name, [*BUILT_IN, *_registered])
    return _registered.get(name) or _checked(name, plugins.imported(name))


def predictor_of(name: str) -> Callable[..., "Predictor"]:
    if name in BUILT_IN:
        return getattr(importlib.import_module(f"pvjax.tasks.{name}.predictor"), BUILT_IN[name][1])
    return task_class(name).predictor  # type: ignore[attr-defined]  # A SimpleTask's.


def schema_of(name: str) -> type[TrialConfig]:
    if name in BUILT_IN:
        return importlib.import_module(f"pvjax.tasks.{name}.config").Config
    return task_class(name).schema


@functools.cache
def all_keys() -> dict[str, Any]:
    """The keys of every built-in task, with their defaults."""
    fields = (item for name in reversed(BUILT_IN) for item in keys(schema_of(name)).items())
    return {key: field.default for key, field in fields}


def parse_config(settings: dict[str, Any], where: object) -> TrialConfig:
    """A key that only other tasks read is refused rather than ignored, unless it is at its default.

    The task is by default the model's.
    """
    settings = flatten(settings)
    model = settings.get("model.name", ModelConfig.model_fields["name"].default)
    name = str(settings.get("task") or task_of(model) or "classify")
    schema = schema_of(name)
    if name in BUILT_IN and task_of(model) not in (None, name):
        raise InputError(f'{where}: {model} has the task "{task_of(model)}": leave out `task`')
    own = keys(schema)
    foreign = {key for other in BUILT_IN for key in schema_of(other).reads} - {*schema.reads}
    for key in foreign & settings.keys() - (own.keys() - keys(TrialConfig).keys()):
        if settings[key] != (default := all_keys()[key]) and (settings[key], default) != ([], ()):
            raise InputError(f'{where}: {key} has no use for {model} (task "{name}"): leave it out')
    kept = {k: v for k, v in settings.items() if k in own or k not in all_keys()}
    for key in (key for key, value in kept.items() if value is None and key in own):
        if "none" in get_args(own[key].annotation):  # `--set` reads that word as None.
            kept[key] = "none"
    return parse(schema, unflatten(schema.defaults | kept | {"task": name}, where), where)


def _checked(name: str, task: object) -> type["Task"]:
    from pvjax.tasks.task import Task

    if not (isinstance(task, type) and issubclass(task, Task)):
        raise InputError(f"the task {name} is {task!r}. Give a subclass of pvjax.SimpleTask.")
    if inspect.isabstract(task):
        missing = ", ".join(sorted(task.__abstractmethods__))
        raise InputError(f"the task {name} lacks {missing}. Define each of them.")
    return task
