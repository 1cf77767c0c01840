"""The tables of where models err: the change in each class, and the labels that look wrong."""

from collections import Counter
from collections.abc import Sequence

from pvjax.console import count
from pvjax.report.formatting import Metric, percent
from pvjax.report.image_errors import MIN_AGREEMENT, MIN_CONFIDENCE
from pvjax.report.results import Contrast, Results
from pvjax.report.tables.differences import difference_cells, difference_notes
from pvjax.report.tables.record import MAX_LISTED
from pvjax.report.tables.section import Section
from pvjax.report.variants import Variant, label_of, lead_metric

CLASSES_KEY = "classes"
LABELS_KEY = "labels"


def error_tables(results: Results, variants: Sequence[Variant]) -> list[Section]:
    """Make those of the two tables that the sweep has something for."""
    statistics = results.statistics
    if statistics is None:
        return []
    tables = [_class_table(results, variants, contrast) for contrast in statistics.contrasts]
    if statistics.suspect_labels:
        tables.append(_label_table(results))
    return tables


def _class_table(results: Results, variants: Sequence[Variant], contrast: Contrast) -> Section:
    """List each class's paired change, and how many of its images were fixed and broken."""
    metric = Metric(contrast.metric, lead_metric(variants).is_loss)
    name, reference = label_of(results, contrast.name), label_of(results, contrast.reference)
    header = ["Class", f"{metric.label} change", "p", "Verdict", "Detectable"]
    rows = [[change.name, *difference_cells(change, metric)] for change in contrast.classes]
    notes = difference_notes(contrast.classes)
    if results.statistics and results.statistics.selections:
        notes.append(f"{name} was chosen over all folds, so its changes are slightly optimistic.")

    if contrast.fixed is not None and contrast.broken is not None:
        header += ["Fixed", "Broken"]
        fixed = Counter(image.label for image in contrast.fixed)
        broken = Counter(image.label for image in contrast.broken)
        for row in rows:
            row += [f"{fixed[row[0]]:,}", f"{broken[row[0]]:,}"]
        notes.append(
            f"{name} fixes {count(len(contrast.fixed), 'image')} and breaks "
            f"{len(contrast.broken):,}: one of the two is right in most of its runs, and the other "
            "is wrong in most. Another seed alone would fix and break some too."
        )
    unit = "lower is better" if metric.is_loss else "points"
    title = f"Change by class: {name} against {reference} ({unit})"
    return Section(title, header, rows, notes, key=CLASSES_KEY)


def _label_table(results: Results) -> Section:
    """List the test images whose labels the trials doubt most."""
    suspects = results.statistics.suspect_labels if results.statistics else []
    rows = []
    for suspect in suspects[:MAX_LISTED]:
        votes = f"{suspect.agreeing_trials:,} of {suspect.trials:,}"
        confidence = percent(suspect.confidence)
        rows.append([suspect.path, suspect.label, suspect.predicted, votes, confidence])
    header = ["Image", "Label", "Predicted", "Trials", "Confidence (%)"]
    notes = [
        f"At least {MIN_AGREEMENT:.0%} of the trials that tested each image give it the same other "
        f"class, with a median calibrated probability of {MIN_CONFIDENCE:.0%} or more.",
        "Models can share a blind spot, so look at an image before you change its label. "
        "Correcting only the labels that models dispute makes test results optimistic.",
    ]
    if len(suspects) > MAX_LISTED:
        notes.append(f"Of {len(suspects):,}, the most confident; results-labels.csv has all.")
    return Section("Probable label errors", header, rows, notes, label_columns=3, key=LABELS_KEY)
