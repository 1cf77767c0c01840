"""Find the classes and functions that a user names as `module:name`, and check their options.

Only a name that the user gives in an experiment or on the command line is imported, by
`import_named`. A name that is read from a stored file is looked up with `imported`, which runs no
code. This module also tells the user's code from ours, so that an error can point at their line.
"""

import functools
import importlib
import inspect
import json
import linecache
import sys
import sysconfig
import traceback
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from pvjax.errors import InputError, causes, unknown

KEYS = (
    "model.name",
    "task",
    "model.options.fusion",
    "train.loss",
    "train.optimizer",
    "augment.extra",
)
"""The settings that may name a user's code."""

_PVJAX = Path(__file__).parents[1]
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")

_named_modules: dict[str, str | None] = {}
"""The file of each module that the user has named."""
_lazy_attributes: dict[str, object] = {}
"""The named objects that only a module's `__getattr__` gives, by their `module:name`."""


def hashable(value: Any) -> Any:
    """Turn nested lists into tuples, so that a setting can be a key of a cache of compiled code."""
    return tuple(map(hashable, value)) if type(value) in (list, tuple) else value


def _as_sorted_pairs(options: Any) -> tuple[tuple[str, Any], ...]:
    """Convert a table of options to hashable pairs, and refuse values that JSON cannot store."""
    try:
        pairs = hashable(sorted(dict(options).items()))
        json.dumps(pairs, allow_nan=False)
        hash(pairs)
    except (TypeError, ValueError):
        raise ValueError(
            f"the options {options!r} are not valid. Give each by name, as in "
            "train.loss_options.gamma = 2: a finite number, a boolean, text or a list of them."
        ) from None
    return pairs


Options = Annotated[
    tuple[tuple[str, Any], ...], PlainValidator(_as_sorted_pairs), PlainSerializer(dict)
]
"""Keyword arguments. In a file they are a table, and here they are pairs, sorted by name."""


def imported(path: str) -> object:
    """Look up `module:name` without importing or running anything.

    What a script stored as `__main__:name` is also looked for in the modules that the user named,
    since that script may now have been imported with `--import`.

    Returns:
        The object, or None if its module has not been imported or does not have it.
    """
    module, _, dotted_name = path.partition(":")
    candidates = [module, *_named_modules] if module == "__main__" else [module]
    for candidate in candidates:
        found: object = sys.modules.get(candidate)
        for name in dotted_name.split("."):
            found = getattr(found, "__dict__", {}).get(name)
        if found is not None:
            return found
    return _lazy_attributes.get(path)


def path_of(code: Any) -> str:
    """Return the `module:name` of a class or function."""
    return f"{code.__module__}:{code.__qualname__}"


def modules_named(settings: Mapping[str, Any]) -> list[str]:
    """Return the modules that these flat settings name, and that do not come with pvjax."""
    values: list[Any] = []
    for key in (*KEYS, "run.callbacks", "test.metrics", "train.monitor"):
        value = settings.get(key)
        values += value if isinstance(value, list | tuple) else [value]
    modules = set()
    for value in values:
        module, colon, _ = str(value).partition(":")
        if colon and module.partition(".")[0] not in ("jax", "optax", "pvjax"):
            modules.add(module)
    return sorted(modules)


def import_named(name: object, key: str) -> None:
    """Import a `module:name` that the user gave, so that `imported` finds it.

    Args:
        name: A setting's value, or a list of them. What does not have that form is passed over.
        key: The setting or option, for messages.

    Raises:
        InputError: The module cannot be imported, or does not have the name.
    """
    if isinstance(name, list | tuple):
        for item in name:
            import_named(item, key)
    if not isinstance(name, str) or ":" not in name:
        return
    module, _, dotted_name = name.partition(":")
    import_module(module, key)
    if imported(name) is not None:
        return
    try:
        found = functools.reduce(getattr, dotted_name.split("."), sys.modules[module])
    except AttributeError:
        raise InputError(f"{key}: {module} has no {dotted_name!r}. Check the name.") from None
    _lazy_attributes[name] = found


def import_module(name: str, key: str) -> None:
    """Import a module that the user named in the setting `key`, or raise an `InputError`."""
    try:
        _named_modules[name] = getattr(importlib.import_module(name), "__file__", None)
    except Exception as error:  # A module may raise anything.
        remedy = "Install it, or run from the folder that holds it."
        if location(error):
            remedy = "Fix that line."
        message = f"{key}: {name} cannot be imported ({describe(error)}). {remedy}"
        raise InputError(message) from error


def function(name: str, key: str, built_in: Mapping[str, Callable] | None = None) -> Callable:
    """Return the function that a setting names.

    Args:
        name: One of `built_in`, or a user's `module:function`, which is imported.
        key: The setting, for messages.
        built_in: Our own functions for this setting, by name.

    Raises:
        InputError: The name is unknown, or is not that of a function.
    """
    if built_in and name in built_in:
        return built_in[name]
    if ":" not in name:
        raise unknown(key, name, [*(built_in or ()), "module:function"])
    import_named(name, key)
    found = imported(name)
    if not callable(found):
        raise InputError(f"{key}: {name} is {found!r}. Name a function.")
    return found


def check_options(
    code: Callable, options: Options, key: str, given: Collection[str] = (), positional: int = 0
) -> None:
    """Check that a function or class can be called with the user's options.

    Args:
        code: The function or class.
        options: The keyword arguments that the user gave.
        key: The setting that holds them, such as `train.loss_options`.
        given: The keyword arguments that pvjax passes itself.
        positional: The number of positional arguments that pvjax passes itself.

    Raises:
        InputError: An option is unknown or is one of `given`, or a required one is missing.
    """
    signature, values = inspect.signature(code), dict(options)
    takes_any_keyword, valid = False, []
    for parameter in list(signature.parameters.values())[positional:]:
        if parameter.kind is parameter.VAR_KEYWORD:
            takes_any_keyword = True
        elif parameter.name not in given:
            valid.append(parameter.name)

    for name in values:
        if name in given or not (name in valid or takes_any_keyword):
            raise unknown("key", f"{key}.{name}", [f"{key}.{other}" for other in valid])
    try:
        signature.bind(*[None] * positional, **dict.fromkeys(given), **values)
    except TypeError as error:
        raise InputError(
            f"{getattr(code, '__name__', code)} cannot be called ({error}). Check its arguments, "
            f"or set the missing one in {key}."
        ) from None


def declared_keywords(
    function: Callable, positional: int, offered: Mapping[str, Any]
) -> dict[str, Any]:
    """Return those of the offered keyword arguments that a function declares by name.

    Args:
        function: The user's function.
        positional: The number of positional arguments that it gets. Their parameters may have any
            names, even those of the keywords.
        offered: The keyword arguments that it may have.

    Raises:
        TypeError: It cannot be called with those positional arguments and keywords.
    """
    signature = inspect.signature(function)
    later_parameters = list(signature.parameters)[positional:]
    keywords = {name: value for name, value in offered.items() if name in later_parameters}
    signature.bind(*[None] * positional, **keywords)
    return keywords


def location(error: BaseException) -> str | None:
    """Return the innermost line of the user's code that led to an error, as `file:line`, if any."""
    for cause in causes(error):
        if isinstance(cause, SyntaxError) and cause.filename and is_users(cause.filename):
            return f"{cause.filename}:{cause.lineno}"
        for frame in reversed(traceback.extract_tb(cause.__traceback__)):
            if is_users(frame.filename):
                return f"{frame.filename}:{frame.lineno}"
    return None


def caller() -> str | None:
    """Return the innermost line of the user's code that is running now, as `file:line`, if any."""
    for frame in reversed(traceback.extract_stack()):
        if is_users(frame.filename):
            return f"{frame.filename}:{frame.lineno}"
    return None


def definition(function: Callable) -> str | None:
    """Return the line at which a function's definition begins, as `file:line`, if it is known."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    return f"{code.co_filename}:{code.co_firstlineno}" if code else None


def at(place: str | None) -> str:
    """Return the words that add a `file:line` to a message, or nothing if there is none."""
    return f" (at {place})" if place else ""


def is_users(file: str) -> bool:
    """Tell whether a source file is the user's: they named it, or it is not ours nor installed."""
    if file in _named_modules.values():
        return True
    path = Path(file)
    is_installed = "site-packages" in path.parts or "dist-packages" in path.parts
    if is_installed or path.is_relative_to(_PVJAX) or path.is_relative_to(_STANDARD_LIBRARY):
        return False
    is_generated = file.startswith(("<frozen", "<string")) or not linecache.getlines(file)
    return not is_generated


def describe(error: BaseException) -> str:
    """Describe an error in one line, with its place in the user's code if it has one."""
    first_line = str(error).strip().partition("\n")[0]
    text = f"{type(error).__name__}: {first_line}"
    place = location(error)
    return f"{text}, at {place}" if place else text
