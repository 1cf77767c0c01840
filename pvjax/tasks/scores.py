"""What a task hands to a report."""

from typing import Any, NamedTuple

from pvjax.tasks.group_sums import SampleSums

Table = dict[str, dict[str, float | None]]
"""Figures by row, then by column. None stands for a figure that is not defined."""
SUBSET = "@"
"""Joins a metric's name to that of the subset of the test images on which it was scored."""


class Scores(NamedTuple):
    """The first of `metrics` is the one that chooses the best checkpoint.

    A metric's summed is optional. It lets a report pool folds exactly, and saves scoring again.
    """

    metrics: dict[str, float]
    per_class: Table = {}
    confusion: list[list[int]] = []
    curves: dict[str, list[float]] = {}
    metric_sums: dict[str, SampleSums] = {}

    def document(self) -> dict[str, Any]:
        return {key: value for key, value in self._asdict().items() if key != "metric_sums"}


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
