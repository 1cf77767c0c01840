"""Tell the user how work on many files is going, without printing a line for each file."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

from pvjax import console

Item = TypeVar("Item")

MIN_LOGGED_ITEMS = 50


def track(items: Sequence[Item], description: str) -> Iterator[Item]:
    """Yield the items under a progress bar. Without a terminal, print one line for a long step."""
    if not console.stderr.is_terminal and len(items) >= MIN_LOGGED_ITEMS:
        console.say(f"{description} ({len(items)})")
    with console.progress() as bars:
        yield from bars.track(items, description=description)


def about_files(names: Sequence[str], note: str) -> str:
    """Write one sentence for many files, as in "a.jpg (and 3 others) is blurred".

    Args:
        names: The files that the note is true of. There must be at least one.
        note: The remainder of a sentence whose subject is one file.
    """
    others = f" (and {console.count(len(names) - 1, 'other')})" if len(names) > 1 else ""
    return f"{names[0]}{others} {note}"
