"""A user's own classes and functions, named as `module:name`, and their options."""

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

_PVJAX, _STANDARD_LIBRARY = Path(__file__).parents[1], sysconfig.get_path("stdlib")

_modules: dict[str, str | None] = {}
"""The file of each module that the user named."""
_lazy: dict[str, object] = {}
"""By path, the attributes that only running a `__getattr__` gives."""


def hashable(value: Any) -> Any:
    """Settings key the caches of compiled code, so their lists become tuples."""
    return tuple(map(hashable, value)) if type(value) in (list, tuple) else value


def _pairs(options: Any) -> tuple[tuple[str, Any], ...]:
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


Options = Annotated[tuple[tuple[str, Any], ...], PlainValidator(_pairs), PlainSerializer(dict)]
"""Keyword arguments: a table in files, and here hashable pairs that are sorted by name."""


def imported(path: str) -> object:
    """The object at this path, or None unless its module is imported already. No code is run.

    What a script defined as `__main__:name` is also found in the modules that the user named.
    """
    module, _, names = path.partition(":")
    for candidate in (module, *_modules) if module == "__main__" else (module,):
        found: object = sys.modules.get(candidate)
        for name in names.split("."):
            found = getattr(found, "__dict__", {}).get(name)
        if found is not None:
            return found
    return _lazy.get(path)


def path_of(code: Any) -> str:
    return f"{code.__module__}:{code.__qualname__}"


def modules_named(settings: Mapping[str, Any]) -> list[str]:
    """Those that a machine with pvjax alone would lack."""
    names = [*map(settings.get, KEYS), *settings.get("run.callbacks", ())]
    modules = {name.partition(":")[0] for name in map(str, names) if ":" in name}
    return sorted(m for m in modules if m.partition(".")[0] not in ("jax", "optax", "pvjax"))


def import_named(name: object, key: str) -> None:
    """Import the module of a `module:name` that the user gave. Any other name needs nothing."""
    if isinstance(name, str) and ":" in name:
        module, _, names = name.partition(":")
        import_module(module, key)
        if imported(name) is None:
            try:
                _lazy[name] = functools.reduce(getattr, names.split("."), sys.modules[module])
            except AttributeError:
                raise InputError(f"{key}: {module} has no {names!r}. Check the name.") from None


def import_module(name: str, key: str) -> None:
    try:
        _modules[name] = getattr(importlib.import_module(name), "__file__", None)
    except Exception as error:  # A module may raise anything.
        remedy = "Install it, or run from the folder that holds it."
        raise InputError(
            f"{key}: {name} cannot be imported ({describe(error)}). "
            + ("Fix that line." if location(error) else remedy)
        ) from error


def function(name: str, key: str, built_in: Mapping[str, Callable] | None = None) -> Callable:
    """One of ours by its name, or the user's `module:name`, which is imported."""
    if built_in and name in built_in:
        return built_in[name]
    if ":" not in name:
        raise unknown(key, name, [*(built_in or ()), "module:function"])
    import_named(name, key)
    if not callable(found := imported(name)):
        raise InputError(f"{key}: {name} is {found!r}. Name a function.")
    return found


def check_options(
    code: Callable, options: Options, key: str, given: Collection[str] = (), positional: int = 0
) -> None:
    """Refuse options that `code` does not take, and missing ones. `key` is that of their table.

    The caller passes the first `positional` arguments itself, and the keywords in `given`.
    """
    signature, names = inspect.signature(code), dict(options)
    parameters = list(signature.parameters.values())[positional:]
    free = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD and p.name not in given]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    for name in names:
        if name in given or not (name in free or takes_any):
            raise unknown("key", f"{key}.{name}", (f"{key}.{valid}" for valid in free))
    try:
        signature.bind(*[None] * positional, **dict.fromkeys(given), **names)
    except TypeError as error:
        raise InputError(
            f"{getattr(code, '__name__', code)} cannot be called ({error}). Check its arguments, "
            f"or set the missing one in {key}."
        ) from None


def location(error: BaseException) -> str | None:
    """The innermost line of the user's code on the way to this error, as `file:line`."""
    for cause in causes(error):
        if isinstance(cause, SyntaxError) and cause.filename and is_users(cause.filename):
            return f"{cause.filename}:{cause.lineno}"
        for frame in reversed(traceback.extract_tb(cause.__traceback__)):
            if is_users(frame.filename):
                return f"{frame.filename}:{frame.lineno}"
    return None


def is_users(file: str) -> bool:
    """A module that the user named, or any source that is neither ours nor installed."""
    installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
    known = installed or any(Path(file).is_relative_to(x) for x in (_PVJAX, _STANDARD_LIBRARY))
    generated = file.startswith(("<frozen", "<string")) or not linecache.getlines(file)
    return file in _modules.values() or not (known or generated)


def describe(error: BaseException) -> str:
    """An error in one line, with its place in the user's code if it has one."""
    reason, place = str(error).strip().partition("\n")[0], location(error)
    return f"{type(error).__name__}: {reason}" + (f", at {place}" if place else "")
