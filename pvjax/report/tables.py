"""The tables of results, each with the notes that a reader needs in order to trust it."""

from collections.abc import Iterator, Sequence

from pvjax.report.deployment import FEASIBLE_TOP1, deployments
from pvjax.report.figures import (
    MISSING,
    Metric,
    amount,
    counted,
    headed,
    listed,
    parameters,
    percent,
)
from pvjax.report.intervals import mean, wilson
from pvjax.report.listing import Listing
from pvjax.report.results import Difference, Published, Results
from pvjax.report.section import Section
from pvjax.report.text import slug
from pvjax.report.tuning import tuning_notes, tuning_table
from pvjax.report.variants import (
    Variant,
    best,
    finished,
    keys_of,
    label_of,
    lead_metric,
    metric_of,
    metrics_of,
    split_of,
)
from pvjax.tasks.scores import SUBSET

_MAIN = ["top1", "top3", "macro_f1"]
_CAVEATS = {
    "within noise": "Within noise: these runs cannot tell the two apart. Detectable is the true "
    "difference that they would have shown four times in five; a smaller one may well exist.",
    "in one run": "In one run: the two trained models differ, but another seed might undo that. "
    "Run more seeds or folds.",
    "one pair only": "One pair only: noise cannot be estimated from one pair. Run more seeds.",
    "no spread": "No spread: every pair differs by the same amount. On a small test split that "
    "happens by chance, so it proves nothing. Run more seeds.",
    "other split": "Other split: the two were tested on different images, and form no pairs.",
    "no pairs": "No pairs: the two have not finished on the same seed and fold.",
}
"""By how the verdict ends."""


def tables(results: Results, listing: Listing) -> Iterator[Section]:
    """Every table that the finished trials have results for."""
    main = metrics = metrics_of(listing.variants)
    if len(listing.columns) > 3:  # The settings leave room for no more.
        main = metrics[:1]
    elif lead_metric(listing.variants).key == "top1":
        main = [metric for metric in metrics if metric.key in _MAIN]
    yield _main(results, listing, main)
    yield from _differences(results, listing)
    yield from tuning_table(results, listing)
    yield from _asked_for(results, listing)
    if more := [metric for metric in metrics if metric not in main]:
        yield _more(listing, more)


def brief_tables(results: Results, listing: Listing) -> Iterator[Section]:
    """For a terminal: the lead metric and its change in one table, and what was asked for."""
    lead = lead_metric(listing.variants)
    compared = results.statistics.differences if results.statistics else []
    changes = {difference.name: difference.change for difference in compared}
    rows = {
        variant.name: [
            [lead.number(variant.validation(lead)), lead.text(variant.test.get(lead.key))]
            + [lead.text(changes.get(variant.name), signed=True)] * bool(changes)
        ]
        for variant in listing.shown
    }
    columns = ["Val.", "Test", *["Change"] * bool(changes)]
    notes = _notes(results, listing, [lead])
    yield listing.section("test", f"Test results: {lead.title}", columns, rows, notes)
    yield from _asked_for(results, listing)


def _asked_for(results: Results, listing: Listing) -> Iterator[Section]:
    if results.published and results.published.metrics and not _unlike_the_paper(results):
        yield _published(results.published, listing)
    if results.deployment_score:
        yield _deployment(listing)
    yield from _analyses(listing)


def _main(results: Results, listing: Listing, metrics: list[Metric]) -> Section:
    lead = lead_metric(listing.variants)
    title, (validated, *columns) = headed("Test results", [lead, *metrics])
    speed, key = "Images/s", "images_per_second"
    if any(trial.frames_per_second for trial in finished(listing.variants)):
        speed, key = "Frames/s", "frames_per_second"
    rows = {}
    for variant in listing.shown:
        done, planned = len(variant.done), len(variant.trials)
        rows[variant.name] = [
            [
                str(done) if done == planned else f"{done} of {planned}",
                lead.number(variant.validation(lead)),
                *(metric.text(variant.test.get(metric.key)) for metric in metrics),
                parameters(variant.trials[0].params),
                amount(variant.trials[0].gmacs),
                amount(mean(getattr(trial, key) for trial in variant.done)),
            ]
        ]
    header = ["Runs", f"Val. {validated}", *columns, "Params", "GMACs", speed]
    notes = [*_notes(results, listing, metrics), *_meanings(listing.variants, metrics)]
    if unlike := _unlike_the_paper(results):
        notes.append(f"The paper's results are not comparable, and are left out: {unlike}.")
    return listing.section("test", title, header, rows, notes)


def _notes(results: Results, listing: Listing, metrics: list[Metric]) -> list[str]:
    variants = listing.variants
    return [
        *listing.legend,
        *tuning_notes(results, variants),
        *_uncertainty(variants),
        *_directions(metrics),
        *_cautions(variants),
    ]


def coverage(variants: Sequence[Variant]) -> str:
    """What the lead metric's intervals are over, or nothing if it has none."""
    lead = lead_metric(variants).key
    shown = [v for v in variants if lead in v.test and v.test[lead].interval]
    sources = {
        "test images": all(variant.test[lead].resampled for variant in shown),
        "seeds": any(len({trial.seed for trial in variant.done}) > 1 for variant in shown),
        "folds": any(len({trial.fold for trial in variant.done}) > 1 for variant in shown),
    }
    *first, last = [source for source, covered in sources.items() if covered] or ["runs"]
    return f"95% intervals over {', '.join(first)}{' and ' * bool(first)}{last}." * bool(shown)


def _uncertainty(variants: Sequence[Variant]) -> Iterator[str]:
    lead = lead_metric(variants).key
    if any(trial.fold is not None for trial in finished(variants)):
        yield "Each seed's folds are pooled, and the result is the mean over seeds."
    if covered := coverage(variants):
        yield f"In brackets: {covered}"
    single = [variant.label for variant in variants if len(variant.done) == 1]
    if all(len(variant.done) < 2 for variant in variants):
        yield "No variant has more than one run, so the noise between seeds is unknown."
    elif single:
        yield f"The noise between seeds is unknown for {listed(single)}, with one run."
    bare = [
        v for v in [*best(variants), *variants] if lead in v.test and not v.test[lead].resampled
    ]
    if bare:
        yield (
            "For some trials, the test images were not resampled. If an earlier release ran them, "
            "launch the same command again: it adds that, and trains no finished trial again."
        )
    if bare and lead == "top1" and (images := bare[0].test_images):
        top1 = bare[0].test[lead].value
        low, high = wilson(top1, images)
        yield (
            f"The test sample has its own uncertainty: on {counted(images, 'image')}, the top-1 of "
            f"{bare[0].label} ({percent(top1)}) has a 95% Wilson interval of {percent(low)} "
            f"to {percent(high)}."
        )


def _directions(metrics: Sequence[Metric]) -> Iterator[str]:
    if losses := [metric.label for metric in metrics if metric.is_loss]:
        yield f"Lower is better for {', '.join(losses)}."


def _meanings(variants: Sequence[Variant], metrics: list[Metric]) -> Iterator[str]:
    trials = finished(variants)
    classes = [len(t.data.classes) for t in trials if t.data and "top3" in t.metrics]
    if Metric("top3") in metrics and classes and min(classes) <= 4:
        chance = percent(min(1, 3 / min(classes)))
        yield f"Top-3 says little with {min(classes)} classes: guessing scores {chance}."
    if detectors := [t for t in trials if "map50" in t.metrics and "test" in t.settings]:
        least = ", ".join(keys_of([str(t.settings["test"].get("confidence"))] for t in detectors))
        yield (
            f"Precision, recall and F1 count boxes with a score of {least} or more. Frames/s is "
            "for the network and suppression, on one image at a time."
        )


def _cautions(variants: Sequence[Variant]) -> Iterator[str]:
    trials = finished(variants)
    if any(t.data and t.data.name.startswith("synthetic") for t in trials):
        yield "The data is synthetic: these results say nothing of accuracy in the field."
    if len({(t.fold, split_of(t)) for t in trials}) > len({t.fold for t in trials}):
        yield "The variants were not all tested on the same images: compare them with care."
    for variant in variants:
        if members := variant.trials[0].members:
            yield f"{variant.label} is an ensemble of {counted(len(members), 'model')}."


def _differences(results: Results, listing: Listing) -> Iterator[Section]:
    if (statistics := results.statistics) and statistics.differences:
        title = f"Difference from {label_of(results, results.reference or '')}"
        yield difference_table("differences", title, statistics.differences, listing)
        for key, found in statistics.subset_differences.items():
            subset, metric = key.partition(SUBSET)[2], metric_of(listing.variants, key)
            stem = f"differences-{slug(subset)}"
            yield difference_table(stem, f"{title}: {subset}", found, listing, metric)


def difference_table(
    key: str, title: str, found: list[Difference], listing: Listing, metric: Metric | None = None
) -> Section:
    lead, rows = metric or lead_metric(listing.variants), {}
    for difference in found:
        p, undecided = difference.p_value, difference.verdict == "within noise"
        rows[difference.name] = [
            [
                str(difference.pairs),
                lead.text(difference.change, signed=True),
                MISSING if p is None else "<0.001" if p < 0.001 else f"{p:.3f}",
                difference.verdict,
                lead.number(difference.detectable if undecided else None),
            ]
        ]
    if all(difference.change.resampled for difference in found if difference.change):
        notes = ["Paired by test image, seed and fold."]
    else:
        notes = ["Paired by seed and fold. A verdict holds for these test images only."]
    if len(found) > 1 and any(difference.p_value is not None for difference in found):
        notes.append(
            f"The verdict and p allow for {len(found)} comparisons (Holm); the 95% interval does "
            "not, so it can exclude zero for a difference that is within noise."
        )
    notes += [why for end, why in _CAVEATS.items() if any(d.verdict.endswith(end) for d in found)]
    header = ["Pairs", f"{lead.label} change", "p", "Verdict", "Detectable"]
    unit = "lower is better" if lead.is_loss else "points"
    return listing.section(key, f"{title} ({unit})", header, rows, notes)


def _unlike_the_paper(results: Results) -> str:
    """Why the paper's results cannot stand beside ours, or nothing if they can."""
    if (paper := results.published) is None or not paper.metrics:
        return ""
    reasons = [f"its data is {paper.dataset}"] * (paper.dataset != results.dataset)
    reasons += [f"ours is the {results.scale} scale"] * (results.scale != "paper")
    return ", and ".join(reasons)


def _published(paper: Published, listing: Listing) -> Section:
    metrics = [metric_of(listing.variants, key) for key in keys_of(paper.metrics.values())]
    title, columns = headed("Beside the paper", metrics)
    header = [f"{whose} {column}" for column in columns for whose in ("Our", "Paper's")]
    rows = {}
    for variant in (variant for variant in listing.shown if variant.name in paper.metrics):
        rows[variant.name] = [row := list[str]()]
        for metric in metrics:
            theirs = paper.metrics[variant.name].get(metric.key)
            row.append(metric.text(variant.test.get(metric.key)))
            row.append(MISSING if theirs is None else f"{metric.scale * theirs:.4g}")
    note = f"The paper's results are quoted, not measured here. Source: {paper.source}"
    return listing.section("paper", title, header, rows, [note])


def _deployment(listing: Listing) -> Section:
    rows = {
        entry.name: [
            [
                percent(entry.top1),
                "yes" if entry.feasible else "no",
                *(MISSING if s is None else f"{s:.1f}" for s in (entry.efficiency, entry.scale)),
            ]
        ]
        for entry in deployments(listing.variants)
    }
    note = (
        f"As in the CTFNet paper: feasible means a top-1 of {FEASIBLE_TOP1:.0%} or more. "
        "Efficiency runs from 0 for the most GMACs among these variants to 100 for the fewest, "
        "and scale does the same for parameters."
    )
    header = ["Top-1 (%)", "Feasible", "Efficiency", "Scale"]
    return listing.section("deployment", "Deployment score", header, rows, [note])


def _analyses(listing: Listing) -> Iterator[Section]:
    for title in keys_of(trial.analyses for trial in finished(listing.shown)):
        repeats = {v.name: [t.analyses.get(title, {}) for t in v.done] for v in listing.shown}
        columns = keys_of(row for runs in repeats.values() for run in runs for row in run.values())
        rows = {
            name: [
                [row, *(percent(mean(run.get(row, {}).get(c) for run in runs)) for c in columns)]
                for row in keys_of(runs)
            ]
            for name, runs in repeats.items()
        }
        key = slug(title.partition(":")[0])
        yield listing.section(key, title, ["", *columns], rows, ["In %, mean over runs."], labels=1)


def _more(listing: Listing, metrics: list[Metric]) -> Section:
    rows = {v.name: [[m.text(v.test.get(m.key)) for m in metrics]] for v in listing.shown if v.done}
    meanings = {
        "harmonic_f1": "Harmonic F1 is the ResPNet paper's F1: the harmonic mean of macro "
        "precision and macro recall.",
        "ece": "ECE is the expected calibration error; lower is better.",
        "nll": "NLL is the negative log-likelihood.",
    }
    notes = [meanings[metric.key] for metric in metrics if metric.key in meanings]
    title, columns = headed("More test metrics", metrics)
    return listing.section(
        "more", title, columns, rows, [*notes, *_directions(metrics)], detail=True
    )
