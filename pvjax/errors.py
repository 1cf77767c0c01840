"""The exceptions that users meet or raise, and helpers to recognise and word errors."""

import difflib
import re
from collections.abc import Iterable, Iterator

_EXHAUSTION = re.compile(
    "out of memory|can't start new thread|std::bad_alloc|Cannot allocate memory"
    "|failed to map segment|Insufficient memory",
    re.IGNORECASE,
)
_MAX_CHOICES_SHOWN = 16


class InputError(ValueError):
    """Bad usage or input, which the user can fix. The message names the file or key, and how."""


class TransientError(Exception):
    """A network or a service has failed. Nothing is lost, and the same command may succeed."""


class Prune(Exception):
    """Raise this in a callback to stop that trial for good, with the status `stopped`.

    The other trials of its stack go on as if nothing had happened. A later launch does not resume
    the trial, unless its folder has been deleted.
    """


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield the error, then the one that led to it, and so on."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def is_exhaustion(error: BaseException) -> bool:
    """Tell whether an error means that memory or threads ran out, in any library's words."""
    for cause in causes(error):
        if isinstance(cause, MemoryError) or _EXHAUSTION.search(str(cause)):
            return True
    return False


def unknown(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """Return the error for a mistyped name, which suggests the nearest valid one.

    Args:
        kind: What the name should have named, such as "model".
        name: What the user typed.
        valid: The names that would have been right.
    """
    choices = [str(choice) for choice in valid]
    message = f"unknown {kind} {name!r}."
    nearest = difflib.get_close_matches(str(name), choices, n=1, cutoff=0.4)
    if nearest:
        message += f" Did you mean {nearest[0]!r}?"
    if choices:
        message += f" Valid: {', '.join(choices[:_MAX_CHOICES_SHOWN])}"
    if len(choices) > _MAX_CHOICES_SHOWN:
        message += ", ..."
    return InputError(message)
