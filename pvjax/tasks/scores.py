"""What a task hands to a report: its scores, its tables and its pictures."""

from typing import Any, NamedTuple

from pvjax.tasks.group_sums import SampleSums

Table = dict[str, dict[str, float | None]]
"""Values by row, then by column. None stands for a value that is not defined."""

SUBSET = "@"
"""Joins a metric's name to that of the subset or the source it was scored on: `top1@night`."""


class Scores(NamedTuple):
    """How well a model did on one split.

    Attributes:
        metrics: Values by name. The first is the main one, which by default ranks checkpoints.
        per_class: A row of metrics for each class.
        confusion: The counts of images, by true class and then by predicted class.
        curves: Named curves, such as a detector's precision at each recall.
        metric_sums: Some of the metrics as sums over samples. With those, a report can pool
            folds exactly and resample images without scoring again.
        faults: Under `test.recall`, the threshold and the curve of precision against recall.
    """

    metrics: dict[str, float]
    per_class: Table = {}
    confusion: list[list[int]] = []
    curves: dict[str, list[float]] = {}
    metric_sums: dict[str, SampleSums] = {}
    faults: dict[str, Any] | None = None

    def document(self) -> dict[str, Any]:
        """Return the fields that are written as JSON: all that are set, but for `metric_sums`."""
        fields = self._asdict().items()
        return {key: value for key, value in fields if key != "metric_sums" and value is not None}


class Picture(NamedTuple):
    """One entry of a gallery.

    Attributes:
        images: `data:` URLs of the images that are shown side by side.
        caption: The line below them.
        details: Further lines, such as the file's path.
    """

    images: list[str]
    caption: str
    details: list[str] = []


class Gallery(NamedTuple):
    """A section of pictures in the HTML report.

    Attributes:
        title: Its heading.
        note: A sentence that says what the pictures show.
        pictures: Its entries.
        wide: Whether they are whole scenes, which need more room than crops.
    """

    title: str
    note: str
    pictures: list[Picture]
    wide: bool = False
