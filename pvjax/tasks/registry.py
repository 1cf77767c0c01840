"""Finds a task's classes by its name, and parses a trial's settings as that task's config."""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

from pvjax.config import plugins
from pvjax.config.schema import flatten, keys, parse, unflatten
from pvjax.errors import InputError, unknown
from pvjax.models.table import task_of
from pvjax.tasks.config import ModelConfig, TrialConfig

if TYPE_CHECKING:
    from pvjax.tasks.predictor import Predictor
    from pvjax.tasks.task import Task


class _ClassNames(NamedTuple):
    """The names of the classes in a task folder's `task.py` and `predictor.py`."""

    task: str
    predictor: str


BUILT_IN = {
    "classify": _ClassNames("Classification", "Classifier"),
    "multilabel": _ClassNames("MultiLabel", "MultiLabelClassifier"),
    "detect": _ClassNames("Detection", "Detector"),
    "segment": _ClassNames("Segmentation", "Segmenter"),
}
"""Our tasks. Their classes are imported on demand, so that prediction loads no training code."""

_registered: dict[str, type["Task"]] = {}


def register_task(name: str, task: type["Task"]) -> None:
    """Give a task of your own a name for the `task` key, in this process.

    Args:
        name: The name. It must not contain a colon, or be that of a built-in task.
        task: A subclass of `pvjax.SimpleTask`.

    Raises:
        InputError: The name cannot be used, or the class lacks one of the required methods.
    """
    if not isinstance(name, str) or not name or ":" in name or name in BUILT_IN:
        raise InputError(f"{name!r} cannot name a task: it is taken or not valid. Choose another.")
    _registered[name] = _checked_task(name, task)


def is_known(name: str) -> bool:
    """Tell whether a task is built in, is registered, or is a `module:Class` already imported."""
    return name in BUILT_IN or name in _registered or plugins.imported(name) is not None


def task_class(name: str) -> type["Task"]:
    """Return the `Task` subclass of this name, or raise `InputError` if there is none."""
    if name in BUILT_IN:
        module = importlib.import_module(f"pvjax.tasks.{name}.task")
        return getattr(module, BUILT_IN[name].task)
    if not is_known(name):
        raise unknown("task", name, [*BUILT_IN, *_registered])
    return _registered.get(name) or _checked_task(name, plugins.imported(name))


def predictor_of(name: str) -> Callable[..., "Predictor"]:
    """Return the function that makes a task's `Predictor` from a `SavedModel`."""
    if name in BUILT_IN:
        module = importlib.import_module(f"pvjax.tasks.{name}.predictor")
        return getattr(module, BUILT_IN[name].predictor)
    return task_class(name).predictor  # type: ignore[attr-defined]  # It is a SimpleTask.


def schema_of(name: str) -> type[TrialConfig]:
    """Return the class of a task's config."""
    if name in BUILT_IN:
        return importlib.import_module(f"pvjax.tasks.{name}.config").Config
    return task_class(name).schema


@functools.cache
def all_keys() -> dict[str, Any]:
    """Return the dotted keys of all built-in tasks, each with its default in the first of them."""
    defaults = {}
    for name in reversed(BUILT_IN):
        for key, field in keys(schema_of(name)).items():
            defaults[key] = field.default
    return defaults


@functools.cache
def task_for_labels(source: str, labels: str | None) -> str:
    """Return the task in which a classifier learns this data, unless the user names one."""
    from pvjax.data.sources.labelled import is_multilabel  # Prediction does without the readers.

    return "multilabel" if is_multilabel(source, labels) else "classify"


def parse_config(settings: dict[str, Any], where: object) -> TrialConfig:
    """Validate a trial's settings, and return them as the config of its task.

    Args:
        settings: Values by key, nested or dotted. Without `task`, the model's task is used.
        where: What to name in an error, such as the experiment's file.

    Raises:
        InputError: A key is unknown, a value is not valid, or a key that only other tasks read is
            set to anything but its default.
    """
    settings = flatten(settings)
    model = settings.get("model.name", ModelConfig.model_fields["name"].default)
    try:
        models_task = task_of(model)
    except InputError as error:  # A user's class cannot be a model.
        raise InputError(f"{where}: {error}") from error
    task = str(settings.get("task") or models_task or "classify")
    schema = schema_of(task)
    task_of_its_models = "classify" if task == "multilabel" else task
    if task in BUILT_IN and models_task not in (None, task_of_its_models):
        raise InputError(f'{where}: {model} has the task "{models_task}": leave out `task`')

    # Refuse what the task would ignore.
    for key in sorted(_unread_keys(schema) & settings.keys()):
        value, default = settings[key], all_keys()[key]
        if value != default and (value, default) != ([], ()):
            raise InputError(f'{where}: {key} has no use for {model} (task "{task}"): leave it out')

    # Drop the other tasks' keys. Unknown ones stay, so that `parse` can suggest a spelling.
    fields, kept = keys(schema), {}
    for key, value in settings.items():
        if key in fields and value is None and "none" in get_args(fields[key].annotation):
            kept[key] = "none"  # `--set` reads that word as None.
        elif key in fields or key not in all_keys():
            kept[key] = value
    return parse(schema, unflatten(schema.defaults | kept | {"task": task}, where), where)


def _unread_keys(schema: type[TrialConfig]) -> set[str]:
    """Return the keys that some built-in task reads, and this one neither reads nor defines."""
    read_by_some: set[str] = set()
    for name in BUILT_IN:
        read_by_some.update(schema_of(name).reads)
    defined_here = keys(schema).keys() - keys(TrialConfig).keys()
    return read_by_some - set(schema.reads) - defined_here


def _checked_task(name: str, task: object) -> type["Task"]:
    """Return a user's class if it is a complete `Task`, and raise `InputError` if not."""
    from pvjax.tasks.task import Task  # Prediction with a built-in task does without it.

    if not (isinstance(task, type) and issubclass(task, Task)):
        raise InputError(f"the task {name} is {task!r}. Give a subclass of pvjax.SimpleTask.")
    if inspect.isabstract(task):
        missing = ", ".join(sorted(task.__abstractmethods__))
        raise InputError(f"the task {name} lacks {missing}. Define each of them.")
    return task
