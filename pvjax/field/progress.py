"""Progress through the steps of a flight."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

from pvjax import console

Item = TypeVar("Item")

LONG = 50


def track(items: Sequence[Item], description: str) -> Iterator[Item]:
    """A bar on a terminal; in a log, a line for each long step."""
    if not console.stderr.is_terminal and len(items) >= LONG:
        console.say(f"{description} ({len(items)})")
    with console.progress() as bars:
        yield from bars.track(items, description=description)
