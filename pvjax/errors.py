"""The error that a user can mend, the one that time may, and help with wording them."""

import difflib
import re
from collections.abc import Iterable, Iterator


class InputError(ValueError):
    """Bad usage or input. The message names the file or key, and the remedy."""


class TransientError(Exception):
    """A fault of the network or a service. Nothing is lost, and the same command may succeed."""


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error, and each that led to it."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def is_exhaustion(error: BaseException) -> bool:
    """Whether memory or threads ran out. Each library has its own way to say so."""
    words = (
        "(?i)out of memory|can't start new thread|std::bad_alloc|Cannot allocate memory"
        "|failed to map segment|Insufficient memory"
    )
    return any(isinstance(c, MemoryError) or re.search(words, str(c)) for c in causes(error))


def unknown(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a mistyped name, with the nearest valid one."""
    choices = [str(choice) for choice in valid]
    message = f"unknown {kind} {name!r}."
    for nearest in difflib.get_close_matches(str(name), choices, n=1, cutoff=0.4):
        message += f" Did you mean {nearest!r}?"
    if choices:
        message += f" Valid: {', '.join(choices[:16])}{', ...' if len(choices) > 16 else ''}"
    return InputError(message)
