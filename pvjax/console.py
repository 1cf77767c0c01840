"""Progress and warnings. They go to stderr, so that stdout holds data alone."""

import unicodedata

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

stderr = Console(stderr=True, markup=False, highlight=False, emoji=False)


def say(message: str) -> None:
    stderr.print(message, soft_wrap=True)


def warn(message: str) -> None:
    stderr.print(f"warning: {message}", style="yellow", soft_wrap=True)


def progress() -> Progress:
    """Bars with the time left, shown on a terminal only."""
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
    """Control characters and undecodable bytes spelled out, so that a name cannot break a row."""
    if text.isprintable():
        return text
    return "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")
        else character
        for character in text
    )


def count(number: int, singular: str, plural: str | None = None) -> str:
    """Write a number with its noun, as in "1 trial" or "1,200 trials".

    Args:
        number: How many there are.
        singular: The noun for exactly one.
        plural: The noun for any other number, if adding an "s" does not give it.
    """
    noun = singular if number == 1 else plural or f"{singular}s"
    return f"{number:,} {noun}"
