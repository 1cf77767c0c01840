"""The error that a user can mend, and help with wording it."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad usage or input. The message names the file or key, and the remedy."""


def unknown(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a mistyped name, with the nearest valid one."""
    choices = [str(choice) for choice in valid]
    message = f"unknown {kind} {name!r}."
    for nearest in difflib.get_close_matches(str(name), choices, n=1, cutoff=0.4):
        message += f" Did you mean {nearest!r}?"
    if choices:
        message += f" Valid: {', '.join(choices[:16])}{', ...' if len(choices) > 16 else ''}"
    return InputError(message)
