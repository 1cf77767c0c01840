"""The tables of figures, each with the notes that a reader needs in order to trust it."""

from collections.abc import Iterator, Sequence

from pvjax.report.deployment import FEASIBLE_TOP1, deployments
from pvjax.report.differences import CAVEATS, differences
from pvjax.report.figures import MISSING, amount, counted, label, parameters, percent, with_margin
from pvjax.report.intervals import mean, wilson
from pvjax.report.results import Results
from pvjax.report.section import Section
from pvjax.report.variants import Variant, best, finished, keys_of, lead_metric, split_of

DEPLOYMENT = "Deployment score"
_MAIN = ["top1", "top3", "macro_f1"]


def tables(results: Results, variants: Sequence[Variant]) -> Iterator[Section]:
    """Every table that the finished trials have figures for."""
    metrics = keys_of(trial.metrics for trial in finished(variants))
    main = [key for key in _MAIN if key in metrics] if "top1" in metrics else metrics
    yield _main(variants, main)
    yield from _differences(results, variants)
    yield from _published(results, variants)
    if results.deployment_score:
        yield _deployment(variants)
    yield from _analyses(variants)
    if more := [key for key in metrics if key not in main]:
        yield _more(variants, more)


def _main(variants: Sequence[Variant], metrics: list[str]) -> Section:
    lead = lead_metric(variants)
    header = ["Variant", "Runs", f"Val. {label(lead)}", *map(label, metrics)]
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
                with_margin(variant.validation(lead), lead),
                *(with_margin(variant.test(metric), metric) for metric in metrics),
                parameters(variant.trials[0].params),
                amount(variant.trials[0].gmacs),
                *(amount(mean(getattr(t, key) for t in variant.done)) for key in speeds.values()),
            ]
        )
    notes = [*_uncertainty(variants), *_cautions(variants)]
    return Section("Test results (%)", [*header, "Params", "GMACs", *speeds], rows, notes)


def _uncertainty(variants: Sequence[Variant]) -> Iterator[str]:
    if all(len(variant.done) < 2 for variant in variants):
        yield "No variant has more than one run, so the noise between seeds is unknown."
    elif any(trial.fold is not None for trial in finished(variants)):
        yield (
            "Mean ± 95% t interval over seeds and folds. Folds overlap in their training data, "
            "so runs are not independent, and intervals and p-values are optimistic."
        )
    else:
        yield "Mean ± 95% t interval over runs. It covers the seeds, not the test sample."
    example = next(iter(best(variants) or [variant for variant in variants if variant.done]))
    if (top1 := example.test("top1")) and (images := example.test_images):
        low, high = wilson(top1.mean, images)
        yield (
            f"The test sample has its own uncertainty: on {counted(images, 'image')}, the top-1 of "
            f"{example.name} ({percent(top1.mean)}) has a 95% Wilson interval of {percent(low)} "
            f"to {percent(high)}."
        )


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
    reference = next((v for v in variants if v.name == results.reference), None)
    if reference is None or len(variants) < 2:
        return
    lead = lead_metric(variants)
    found = differences(variants, reference, lead)
    rows = []
    for difference in found:
        change, p = difference.change, difference.p_value
        sign = "+" if change and change.mean > 0 and percent(change.mean) != "0.0" else ""
        shown = percent(change.mean) if change and p is None else with_margin(change, lead)
        p_text = MISSING if p is None else "<0.001" if p < 0.001 else f"{p:.3f}"
        pairs = str(change.count if change else 0)
        rows.append([difference.name, pairs, sign + shown, p_text, difference.verdict])
    verdicts = {difference.verdict for difference in found}
    notes = ["Paired by seed and fold. A verdict holds for these test images only."]
    if len(found) > 1 and any(difference.p_value is not None for difference in found):
        notes.append(
            f"The verdict and p allow for {len(found)} comparisons (Holm); the 95% interval does "
            "not, so it can exclude zero for a difference that is within noise."
        )
    if "within noise" in verdicts:
        notes.append("Within noise: these runs cannot tell the two apart. They may still differ.")
    notes += [f"{v.capitalize()}: {why}" for v, why in CAVEATS.items() if v in verdicts]
    header = ["Variant", "Pairs", f"{label(lead)} change", "p", "Verdict"]
    yield Section(f"Difference from {reference.name} (points)", header, rows, notes)


def _published(results: Results, variants: Sequence[Variant]) -> Iterator[Section]:
    paper = results.published
    if paper is None or not paper.metrics:
        return
    ours = {variant.name: variant for variant in variants}
    metrics = keys_of(paper.metrics.values())
    header = [f"{whose} {label(metric)}" for metric in metrics for whose in ("Our", "Paper's")]
    rows = []
    for name in keys_of([[name for name in ours if name in paper.metrics], paper.metrics]):
        row = [name]
        for metric in metrics:
            theirs = paper.metrics[name].get(metric)
            row.append(with_margin(ours[name].test(metric) if name in ours else None, metric))
            row.append(MISSING if theirs is None else f"{100 * theirs:.4g}")
        rows.append(row)
    conditions = []
    if paper.dataset != results.dataset:
        conditions.append(f"on other data ({paper.dataset}; ours is {results.dataset})")
    if results.scale != "paper":
        conditions.append(f"at another size (ours is the {results.scale} scale)")
    notes = [f"The paper's figures are quoted, not measured here. Source: {paper.source}"]
    if conditions:
        notes.append(f"They were measured {' and '.join(conditions)}, so they are not comparable.")
    yield Section("Beside the paper (%)", ["Variant", *header], rows, notes)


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


def _more(variants: Sequence[Variant], metrics: list[str]) -> Section:
    rows = [[v.name, *(with_margin(v.test(m), m) for m in metrics)] for v in variants if v.done]
    meanings = {
        "harmonic_f1": "Harmonic F1 is the ResPNet paper's F1: the harmonic mean of macro "
        "precision and macro recall.",
        "ece": "ECE is the expected calibration error; lower is better.",
        "nll": "NLL is the negative log-likelihood, not a percentage; lower is better.",
    }
    notes = [meanings[metric] for metric in metrics if metric in meanings]
    header = ["Variant", *map(label, metrics)]
    return Section("More test figures (%)", header, rows, notes, detail=True)
