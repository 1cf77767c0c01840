"""The test images that the page shows beside its tables of errors."""

from collections.abc import Mapping

from pvjax.report.datasets import by_dataset
from pvjax.report.results import Results
from pvjax.report.tables.errors import CLASSES_KEY, LABELS_KEY
from pvjax.report.variants import label_of
from pvjax.tasks.scores import Gallery, Picture

Thumbnails = Mapping[str, Mapping[str, str]]
"""Small pictures as `data:` URLs, by their data set's fingerprint and then by their path."""

MAX_CHANGED_IMAGES = 6
MAX_SUSPECT_IMAGES = 12


def galleries_of(results: Results, thumbnails: Thumbnails) -> dict[str, list[Gallery]]:
    """Make the galleries of a sweep on one data set, by the key of the table that they go with.

    An image without a thumbnail is listed by its caption and path alone.
    """
    statistics = results.statistics
    if statistics is None:
        return {}
    urls = thumbnails.get(_fingerprint(results), {})

    def picture(path: str, caption: str) -> Picture:
        return Picture([urls[path]] if path in urls else [], caption, details=[path])

    changed = []
    for contrast in statistics.contrasts:
        name, reference = label_of(results, contrast.name), label_of(results, contrast.reference)
        for title, images, erring_variant in (
            ("Fixed", contrast.fixed, reference),
            ("Broken", contrast.broken, name),
        ):
            if images:
                shown = images[:MAX_CHANGED_IMAGES]
                pictures = [picture(i.path, f"{i.label} taken for {i.mistaken_for}") for i in shown]
                note = f"The mistakes are those of {erring_variant}."
                if len(shown) < len(images):
                    note += f" Of {len(images):,}, the largest changes; results-images.csv has all."
                changed.append(Gallery(title, note, pictures))

    doubted = []
    for suspect in statistics.suspect_labels[:MAX_SUSPECT_IMAGES]:
        caption = f"{suspect.label}, or {suspect.predicted} ({suspect.confidence:.0%})?"
        doubted.append(picture(suspect.path, caption))
    has_pictures = any(each.images for each in doubted)  # Without any, the table says it all.
    return {CLASSES_KEY: changed, LABELS_KEY: [Gallery("", "", doubted)] if has_pictures else []}


def pictured_paths(results: Results) -> dict[str, set[str]]:
    """List the images that a sweep's page would show, by their data set's fingerprint."""
    paths: dict[str, set[str]] = {}
    for subset in by_dataset(results):
        if subset.statistics is None:
            continue
        shown = {s.path for s in subset.statistics.suspect_labels[:MAX_SUSPECT_IMAGES]}
        for contrast in subset.statistics.contrasts:
            for images in (contrast.fixed or [], contrast.broken or []):
                shown.update(image.path for image in images[:MAX_CHANGED_IMAGES])
        if shown:
            paths.setdefault(_fingerprint(subset), set()).update(shown)
    return paths


def _fingerprint(results: Results) -> str:
    """Identify the one data set of these results."""
    return next((trial.data.fingerprint for trial in results.trials if trial.data), "")
