"""The tables of each variant's test results, in full for documents and in brief for a terminal."""

from collections.abc import Sequence

from pvjax.report.costs import has_frozen_parameters
from pvjax.report.formatting import (
    MISSING,
    Metric,
    parameter_count,
    percent,
    three_digits,
    title_and_columns,
)
from pvjax.report.results import Results
from pvjax.report.tables import notes
from pvjax.report.tables.differences import (
    ONE_RUN_NOTE,
    change_text,
    difference_tables,
    omits_the_seed,
)
from pvjax.report.tables.evaluation import evaluation_tables, has_own_table
from pvjax.report.tables.listing import Listing
from pvjax.report.tables.paper import paper_tables, why_not_comparable
from pvjax.report.tables.section import Section
from pvjax.report.tables.tuning import tuning_notes, tuning_tables
from pvjax.report.text import slug
from pvjax.report.variants import (
    Variant,
    finished,
    finite_mean,
    keys_of,
    lead_metric,
    metrics_of,
)

MAX_SETTINGS_BESIDE_ALL_METRICS = 3
_MAIN_CLASSIFIER_METRICS = ("top1", "top3", "macro_f1")
_DEFINITIONS = {
    "harmonic_f1": "Harmonic F1 is the ResPNet paper's F1: the harmonic mean of macro precision "
    "and macro recall.",
    "ece": "ECE is the expected calibration error; lower is better.",
    "nll": "NLL is the negative log-likelihood.",
}


def full_tables(results: Results, listing: Listing) -> list[Section]:
    """Make every table that the finished trials have results for."""
    variants = listing.variants
    metrics = [metric for metric in metrics_of(variants) if not has_own_table(metric, variants)]
    if len(listing.columns) > MAX_SETTINGS_BESIDE_ALL_METRICS:
        main_metrics = metrics[:1]
    elif lead_metric(listing.variants).key == "top1":
        main_metrics = [metric for metric in metrics if metric.key in _MAIN_CLASSIFIER_METRICS]
    else:
        main_metrics = metrics
    tables = [
        _main_table(results, listing, main_metrics),
        *difference_tables(results, listing),
        *evaluation_tables(results, listing),
        *tuning_tables(results, listing),
        *paper_tables(results, listing),
        *_analysis_tables(listing),
    ]
    if other_metrics := [metric for metric in metrics if metric not in main_metrics]:
        tables.append(_other_metrics_table(listing, other_metrics))
    return tables


def brief_tables(results: Results, listing: Listing) -> list[Section]:
    """Make one table of the lead metric and its change, and those that the experiment asks for."""
    lead = lead_metric(listing.variants)
    compared = results.statistics.differences if results.statistics else []
    changes = {difference.name: change_text(difference, lead) for difference in compared}
    rows = {}
    for variant in listing.shown:
        cells = [lead.number(variant.validation(lead)), lead.text(variant.test.get(lead.key))]
        if changes:
            cells.append(changes.get(variant.name, MISSING))
        rows[variant.name] = [cells]
    columns = ["Val.", "Test", "Change"] if changes else ["Val.", "Test"]
    remarks = _shared_notes(results, listing, [lead])
    if any(map(omits_the_seed, compared)):
        remarks.append(ONE_RUN_NOTE)
    table = listing.section("test", f"Test results: {lead.title}", columns, rows, remarks)
    further = evaluation_tables(results, listing, brief=True)
    return [table, *further, *paper_tables(results, listing), *_analysis_tables(listing)]


def _main_table(results: Results, listing: Listing, metrics: list[Metric]) -> Section:
    """List each variant's runs, validation result, test metrics, cost and speed."""
    lead = lead_metric(listing.variants)
    in_frames = any(trial.frames_per_second for trial in finished(listing.variants))
    shows_trainable = has_frozen_parameters(listing.variants)
    rows = {}
    for variant in listing.shown:
        done, planned = len(variant.done), len(variant.trials)
        speeds = [t.frames_per_second if in_frames else t.images_per_second for t in variant.done]
        counts = [variant.trials[0].params]
        if shows_trainable:
            counts.append(max(trial.trainable_params or 0 for trial in variant.trials))
        cells = [
            str(done) if done == planned else f"{done} of {planned}",
            lead.number(variant.validation(lead)),
            *_test_cells(variant, metrics),
            *map(parameter_count, counts),
            three_digits(variant.trials[0].gmacs),
            three_digits(finite_mean(speeds)),
        ]
        rows[variant.name] = [cells]

    title, (lead_column, *columns) = title_and_columns("Test results", [lead, *metrics])
    speed_column = "Frames/s" if in_frames else "Train images/s"
    count_columns = ["Params", "Trainable"] if shows_trainable else ["Params"]
    header = ["Runs", f"Val. {lead_column}", *columns, *count_columns, "GMACs", speed_column]
    remarks = _shared_notes(results, listing, metrics)
    remarks += notes.metric_notes(listing.variants, metrics)
    if not in_frames:
        remarks += notes.throughput_notes(listing.shown)
    if reason := why_not_comparable(results):
        remarks.append(f"The paper's results are not comparable, and are left out: {reason}.")
    return listing.section("test", title, header, rows, remarks)


def _shared_notes(results: Results, listing: Listing, metrics: list[Metric]) -> list[str]:
    """Gather the notes that both the full and the brief table of test results need."""
    return [
        *listing.legend,
        *tuning_notes(results, listing.variants),
        *notes.uncertainty_notes(listing.variants),
        *notes.selection_notes(results, listing.variants),
        *notes.direction_notes(metrics),
        *notes.caution_notes(listing.variants),
    ]


def _analysis_tables(listing: Listing) -> list[Section]:
    """Average each further analysis that the trials stored, such as robustness, over the runs."""
    sections = []
    for title in keys_of(trial.analyses for trial in finished(listing.shown)):
        tables_by_variant = {}
        columns: list[str] = []
        for variant in listing.shown:
            tables = [trial.analyses.get(title, {}) for trial in variant.tested]
            tables_by_variant[variant.name] = tables
            for table in tables:
                columns = keys_of([columns, *table.values()])

        rows: dict[str, list[list[str]]] = {name: [] for name in tables_by_variant}
        for name, tables in tables_by_variant.items():
            for row in keys_of(tables):
                runs = [table.get(row, {}) for table in tables]
                means = [finite_mean(run.get(column) for run in runs) for column in columns]
                rows[name].append([row, *map(percent, means)])
        key, note = slug(title.partition(":")[0]), "In %, mean over runs."
        sections.append(listing.section(key, title, ["", *columns], rows, [note], label_columns=1))
    return sections


def _other_metrics_table(listing: Listing, metrics: list[Metric]) -> Section:
    """List the test metrics for which the main table has no room."""
    rows = {v.name: [_test_cells(v, metrics)] for v in listing.shown if v.done}
    remarks = [_DEFINITIONS[metric.key] for metric in metrics if metric.key in _DEFINITIONS]
    remarks += notes.direction_notes(metrics)
    title, columns = title_and_columns("More test metrics", metrics)
    return listing.section("more", title, columns, rows, remarks, is_detail=True)


def _test_cells(variant: Variant, metrics: Sequence[Metric]) -> list[str]:
    """Format a variant's test result and interval in each of these metrics."""
    return [metric.text(variant.test.get(metric.key)) for metric in metrics]
