"""Print progress and warnings. They go to stderr, so that stdout holds nothing but data."""

import unicodedata

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

stderr = Console(stderr=True, markup=False, highlight=False, emoji=False)

_ESCAPED_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")
"""Unicode's control characters, surrogates, and line and paragraph separators."""


def say(message: str) -> None:
    """Print a line of progress or advice, above any progress bars."""
    stderr.print(message, soft_wrap=True)


def warn(message: str) -> None:
    """Print `warning: ` and the message, which therefore begins in lower case."""
    stderr.print(f"warning: {message}", style="yellow", soft_wrap=True)


def progress() -> Progress:
    """Return a display of progress bars with the time left. It shows only on a terminal."""
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        console=stderr,
        transient=True,
        refresh_per_second=2,
        redirect_stdout=False,
        disable=not stderr.is_terminal,
    )


def one_line(text: str) -> str:
    """Escape control characters and undecodable bytes, so that a name cannot break a table row."""
    if text.isprintable():
        return text
    pieces = []
    for character in text:
        needs_escape = unicodedata.category(character) in _ESCAPED_CATEGORIES
        pieces.append(ascii(character)[1:-1] if needs_escape else character)
    return "".join(pieces)


def count(number: int, singular: str, plural: str | None = None) -> str:
    """Write a number with its noun, as in "1 trial" or "1,200 trials".

    Args:
        number: How many there are.
        singular: The noun for exactly one.
        plural: The noun for any other number, if adding an "s" does not give it.
    """
    noun = singular if number == 1 else plural or f"{singular}s"
    return f"{number:,} {noun}"
