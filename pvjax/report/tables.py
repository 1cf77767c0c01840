"""The tables of figures, each with the notes that a reader needs in order to trust it."""

from collections.abc import Iterator, Sequence

from pvjax.report.deployment import FEASIBLE_TOP1, deployments
from pvjax.report.figures import MISSING, Metric, amount, counted, headed, parameters, percent
from pvjax.report.intervals import mean, wilson
from pvjax.report.results import Difference, Results
from pvjax.report.section import Section
from pvjax.report.variants import (
    Variant,
    best,
    finished,
    keys_of,
    lead_metric,
    metric_of,
    metrics_of,
    split_of,
)
from pvjax.tasks.scores import SUBSET

DEPLOYMENT = "Deployment score"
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


def tables(results: Results, variants: Sequence[Variant]) -> Iterator[Section]:
    """Every table that the finished trials have figures for."""
    main = metrics = metrics_of(variants)
    if lead_metric(variants).key == "top1":
        main = [metric for metric in metrics if metric.key in _MAIN]
    yield _main(variants, main)
    yield from _differences(results, variants)
    yield from _published(results, variants)
    if results.deployment_score:
        yield _deployment(variants)
    yield from _analyses(variants)
    if more := [metric for metric in metrics if metric not in main]:
        yield _more(variants, more)


def _main(variants: Sequence[Variant], metrics: list[Metric]) -> Section:
    lead = lead_metric(variants)
    title, (validated, *columns) = headed("Test results", [lead, *metrics])
    header = ["Variant", "Runs", f"Val. {validated}", *columns]
    speeds = {"Images/s": "images_per_second"}
    if any(trial.frames_per_second for trial in finished(variants)):
        speeds = {"Frames/s": "frames_per_second"}
    rows = []
    for variant in variants:
        done, planned = len(variant.done), len(variant.trials)
        rows.append(
            [
                variant.name,
                str(done) if done == planned else f"{done} of {planned}",
                lead.number(variant.validation(lead)),
                *(metric.text(variant.test.get(metric.key)) for metric in metrics),
                parameters(variant.trials[0].params),
                amount(variant.trials[0].gmacs),
                *(amount(mean(getattr(t, key) for t in variant.done)) for key in speeds.values()),
            ]
        )
    notes = [*_uncertainty(variants), *_directions(metrics), *_cautions(variants)]
    return Section(title, [*header, "Params", "GMACs", *speeds], rows, notes)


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
        yield "Each seed's folds are pooled, and the figure is the mean over seeds."
    if covered := coverage(variants):
        yield f"In brackets: {covered}"
    single = [variant.name for variant in variants if len(variant.done) == 1]
    if all(len(variant.done) < 2 for variant in variants):
        yield "No variant has more than one run, so the noise between seeds is unknown."
    elif single:
        who = ", ".join(single) if len(single) < 4 else f"{len(single):,} variants"
        yield f"The noise between seeds is unknown for {who}, with one run."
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
            f"{bare[0].name} ({percent(top1)}) has a 95% Wilson interval of {percent(low)} "
            f"to {percent(high)}."
        )


def _directions(metrics: Sequence[Metric]) -> Iterator[str]:
    if losses := [metric.label for metric in metrics if metric.is_loss]:
        yield f"Lower is better for {', '.join(losses)}."


def _cautions(variants: Sequence[Variant]) -> Iterator[str]:
    trials = finished(variants)
    classes = [len(t.data.classes) for t in trials if t.data and "top3" in t.metrics]
    if classes and min(classes) <= 4:
        chance = percent(min(1, 3 / min(classes)))
        yield f"Top-3 says little with {min(classes)} classes: guessing scores {chance}."
    if detectors := [t for t in trials if "map50" in t.metrics and "test" in t.settings]:
        least = ", ".join(keys_of([str(t.settings["test"].get("confidence"))] for t in detectors))
        yield (
            f"Precision, recall and F1 count boxes with a score of {least} or more. Frames/s is "
            "for the network and suppression, on one image at a time."
        )
    if any(t.data and t.data.name.startswith("synthetic") for t in trials):
        yield "The data is synthetic: these figures say nothing of accuracy in the field."
    if len({(t.fold, split_of(t)) for t in trials}) > len({t.fold for t in trials}):
        yield "The variants were not all tested on the same images: compare them with care."
    for variant in variants:
        if members := variant.trials[0].members:
            yield f"{variant.name} is an ensemble of {counted(len(members), 'model')}."


def _differences(results: Results, variants: Sequence[Variant]) -> Iterator[Section]:
    if (statistics := results.statistics) and statistics.differences:
        title = f"Difference from {results.reference}"
        yield _changes(title, lead_metric(variants), statistics.differences)
        for key, found in statistics.subset_differences.items():
            yield _changes(f"{title}: {key.partition(SUBSET)[2]}", metric_of(variants, key), found)


def _changes(title: str, lead: Metric, found: list[Difference]) -> Section:
    rows = []
    for difference in found:
        p, undecided = difference.p_value, difference.verdict == "within noise"
        rows.append(
            [
                difference.name,
                str(difference.pairs),
                lead.text(difference.change, signed=True),
                MISSING if p is None else "<0.001" if p < 0.001 else f"{p:.3f}",
                difference.verdict,
                lead.number(difference.detectable if undecided else None),
            ]
        )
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
    header = ["Variant", "Pairs", f"{lead.label} change", "p", "Verdict", "Detectable"]
    unit = "lower is better" if lead.is_loss else "points"
    return Section(f"{title} ({unit})", header, rows, notes)


def _published(results: Results, variants: Sequence[Variant]) -> Iterator[Section]:
    paper = results.published
    if paper is None or not paper.metrics:
        return
    ours = {variant.name: variant for variant in variants}
    metrics = [metric_of(variants, key) for key in keys_of(paper.metrics.values())]
    title, columns = headed("Beside the paper", metrics)
    header = [f"{whose} {column}" for column in columns for whose in ("Our", "Paper's")]
    rows = []
    for name in keys_of([[name for name in ours if name in paper.metrics], paper.metrics]):
        row = [name]
        for metric in metrics:
            theirs = paper.metrics[name].get(metric.key)
            row.append(metric.text(ours[name].test.get(metric.key) if name in ours else None))
            row.append(MISSING if theirs is None else f"{metric.scale * theirs:.4g}")
        rows.append(row)
    conditions = []
    if paper.dataset != results.dataset:
        conditions.append(f"on other data ({paper.dataset}; ours is {results.dataset})")
    if results.scale != "paper":
        conditions.append(f"at another size (ours is the {results.scale} scale)")
    notes = [f"The paper's figures are quoted, not measured here. Source: {paper.source}"]
    if conditions:
        notes.append(f"They were measured {' and '.join(conditions)}, so they are not comparable.")
    yield Section(title, ["Variant", *header], rows, notes)


def _deployment(variants: Sequence[Variant]) -> Section:
    rows = [
        [
            entry.name,
            percent(entry.top1),
            "yes" if entry.feasible else "no",
            *(MISSING if s is None else f"{s:.1f}" for s in (entry.efficiency, entry.scale)),
        ]
        for entry in deployments(variants)
    ]
    note = (
        f"As in the CTFNet paper: feasible means a top-1 of {FEASIBLE_TOP1:.0%} or more. "
        "Efficiency runs from 0 for the most GMACs among these variants to 100 for the fewest, "
        "and scale does the same for parameters."
    )
    header = ["Variant", "Top-1 (%)", "Feasible", "Efficiency", "Scale"]
    return Section(DEPLOYMENT, header, rows, [note])


def _analyses(variants: Sequence[Variant]) -> Iterator[Section]:
    for title in keys_of(trial.analyses for trial in finished(variants)):
        repeats = {v.name: [trial.analyses.get(title, {}) for trial in v.done] for v in variants}
        columns = keys_of(row for runs in repeats.values() for run in runs for row in run.values())
        rows = [
            [name, row, *(percent(mean(run.get(row, {}).get(c) for run in runs)) for c in columns)]
            for name, runs in repeats.items()
            for row in keys_of(runs)
        ]
        yield Section(title, ["Variant", "", *columns], rows, ["In %, mean over runs."], labels=2)


def _more(variants: Sequence[Variant], metrics: list[Metric]) -> Section:
    rows = [[v.name, *(m.text(v.test.get(m.key)) for m in metrics)] for v in variants if v.done]
    meanings = {
        "harmonic_f1": "Harmonic F1 is the ResPNet paper's F1: the harmonic mean of macro "
        "precision and macro recall.",
        "ece": "ECE is the expected calibration error; lower is better.",
        "nll": "NLL is the negative log-likelihood.",
    }
    notes = [meanings[metric.key] for metric in metrics if metric.key in meanings]
    title, columns = headed("More test figures", metrics)
    return Section(title, ["Variant", *columns], rows, [*notes, *_directions(metrics)], detail=True)
