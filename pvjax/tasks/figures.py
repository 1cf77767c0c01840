"""What a task hands to a report."""

from typing import NamedTuple

Table = dict[str, dict[str, float | None]]
"""Figures by row, then by column. None stands for a figure that is not defined."""


class Scores(NamedTuple):
    """The first of `metrics` is the one that chooses the best checkpoint."""

    metrics: dict[str, float]
    per_class: Table = {}
    confusion: list[list[int]] = []
    curves: dict[str, list[float]] = {}


class Picture(NamedTuple):
    """`images` are `data:` addresses, shown side by side."""

    images: list[str]
    caption: str
    details: list[str] = []


class Gallery(NamedTuple):
    title: str
    note: str
    pictures: list[Picture]
    wide: bool = False
