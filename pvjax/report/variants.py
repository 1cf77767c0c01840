"""Trials gathered into variants, and the choice of the best one.

A variant is a set of runs that differ only in seed and fold. Under `[tune]` it has several
candidates, one for each combination of the tuned values, and validation chooses among them.
Every choice here goes through `pvjax.ranking.rank`, over the *planned* runs, so that a candidate
which lacks runs never beats one that has them all. Only finished trials enter a result.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from pvjax.ranking import Standing, rank
from pvjax.report.formatting import Metric
from pvjax.report.references import is_paired_by_point, references_by_name
from pvjax.report.results import Estimate, Results, TrialResult
from pvjax.tasks.scores import SUBSET

MAX_FEATURED = 20


@dataclass(frozen=True)
class Variant:
    """The runs of one variant, or of one of its tuned candidates.

    Attributes:
        name: The variant's name in the experiment, without any tuned values.
        label: What tables and plots call it.
        trials: Its planned runs, whatever their status. Under `[tune]`, these are the runs of
            the candidate that is best over all folds.
        test: Its test results by metric, or nothing before the statistics are computed.
        candidates: A `Variant` for each combination of the tuned values, or one if none is tuned.
        test_as_best: With folds, the test results that stand for it as the best variant. They
            come from `choose_in_each_fold`, and are empty for any other variant.
        unplanned_runs: Under `rotate_folds`, the runs that it lacks until it is confirmed on all
            folds. They count as missing in a ranking.
        is_sequential: Whether `--until` chose its number of seeds. It is then ranked on the seeds
            that it shares with its rivals, since the trials of one seed share their luck.
    """

    name: str
    label: str
    trials: list[TrialResult]
    test: dict[str, Estimate]
    candidates: list["Variant"] = field(default_factory=list)
    test_as_best: dict[str, Estimate] = field(default_factory=dict)
    unplanned_runs: int = 0
    is_sequential: bool = False

    @cached_property
    def done(self) -> list[TrialResult]:
        """The runs that trained to the end."""
        return [trial for trial in self.trials if trial.status == "done"]

    @cached_property
    def tested(self) -> list[TrialResult]:
        """The finished runs behind its test results.

        With `[tune]` and folds, each fold gives the runs of the candidate that it chose.
        """
        choice = choose_in_each_fold(self.candidates)
        return choice.trials if choice else self.done

    @cached_property
    def has_unsettled_tuning(self) -> bool:
        """Whether a candidate with failed or pending runs may yet replace the chosen one."""
        others = [other for other in self.candidates if other.trials is not self.trials]
        return any(_may_overtake(candidate, self) for candidate in others)

    @property
    def is_ensemble(self) -> bool:
        """Whether it averages the models of other variants."""
        return bool(self.trials[0].members)

    @property
    def test_images(self) -> int:
        """How many different images it was tested on. Seeds share them, and each fold adds more."""
        images_by_fold = {}
        for trial in self.done:
            if trial.data:
                images_by_fold[trial.fold] = trial.data.split_sizes.get("test", 0)
        return sum(images_by_fold.values())

    def validation(self, metric: Metric) -> float | None:
        """Return the mean validation result of the finished runs, or None if there is none."""
        return finite_mean(trial.validation.get(metric.key) for trial in self.done)


@dataclass(frozen=True)
class FoldChoice:
    """The candidates that the folds chose, each by its own validation split.

    Attributes:
        chosen: The winner of each fold, in fold order.
        trials: Each winner's finished runs on the fold that chose it.
        tied_folds: In how many folds several candidates led. The first of them was taken.
    """

    chosen: list[Variant]
    trials: list[TrialResult]
    tied_folds: int


def _may_overtake(candidate: Variant, chosen: Variant) -> bool:
    """Tell whether a candidate that awaits runs leads on validation, or has no score at all.

    A lead in one fold counts too, since each fold chooses for itself. A candidate that has
    diverged more often than the chosen one will lose whatever its other runs score.
    """
    ours = Counter(trial.status for trial in candidate.trials)
    theirs = Counter(trial.status for trial in chosen.trials)
    awaits_runs = ours["failed"] + ours["pending"] > 0
    if not chosen.done or not awaits_runs or ours["diverged"] > theirs["diverged"]:
        return False
    if not candidate.done:
        return True

    metric = lead_metric([chosen])
    scores = [(candidate.validation(metric), chosen.validation(metric))]
    for fold in {trial.fold for trial in candidate.done}:
        on_fold = _on_fold(candidate, fold), _on_fold(chosen, fold)
        scores.append((on_fold[0].validation(metric), on_fold[1].validation(metric)))
    for score, to_beat in scores:
        if score is not None and to_beat is not None and metric.sign * (score - to_beat) > 0:
            return True
    return False


def _on_fold(variant: Variant, fold: int | None) -> Variant:
    """Return the variant with only its runs on this fold."""
    return replace(variant, trials=[trial for trial in variant.trials if trial.fold == fold])


def first_seeds(variant: Variant, count: int) -> Variant:
    """Return the variant as it was with only its first `count` seeds, and tuned on those."""
    seeds = sorted({trial.seed for trial in variant.trials})[:count]
    candidates = []
    for candidate in variant.candidates:
        runs = [trial for trial in candidate.trials if trial.seed in seeds]
        candidates.append(replace(candidate, trials=runs))
    return replace(candidates[standings(candidates)[0].name], candidates=candidates)


def variants_of(results: Results) -> list[Variant]:
    """Group a sweep's planned trials into variants, each as its best tuned candidate."""
    runs_by_variant: dict[str, dict[str, list[TrialResult]]] = {}
    for trial in results.planned:
        runs_by_candidate = runs_by_variant.setdefault(trial.variant_name, {})
        runs_by_candidate.setdefault(trial.name, []).append(trial)

    tests, tests_as_best = {}, {}
    if results.statistics:
        tests = results.statistics.figures
        for selection in results.statistics.selections:
            tests_as_best.update(dict.fromkeys(selection.best, selection.figures))

    variants = []
    for name, runs_by_candidate in runs_by_variant.items():
        label, test = label_of(results, name), tests.get(name, {})
        candidates = []
        for runs in runs_by_candidate.values():
            unplanned = _unplanned_runs(runs) if runs[0].name in results.rotation else 0
            candidate = Variant(name, label, runs, test, unplanned_runs=unplanned)
            candidates.append(replace(candidate, is_sequential=results.until is not None))
        winner = candidates[standings(candidates)[0].name]
        as_best = tests_as_best.get(name, {})
        variants.append(replace(winner, candidates=candidates, test_as_best=as_best))
    return variants


def _unplanned_runs(runs: Sequence[TrialResult]) -> int:
    """Count the runs that these seeds would have on the folds that the plan leaves out."""
    other_folds = runs[0].settings["data"]["folds"] - len({trial.fold for trial in runs})
    return other_folds * len({trial.seed for trial in runs})


def is_rotated(variants: Sequence[Variant]) -> bool:
    """Tell whether `rotate_folds` has left any of these variants on its own fold."""
    return any(variant.unplanned_runs for variant in variants)


def standings(variants: Sequence[Variant]) -> list[Standing[int]]:
    """Rank variants by the lead metric on validation. Test results never take part in a choice.

    Returns:
        A standing for each variant, best first. Its `name` is the variant's index in `variants`.
    """
    metric = lead_metric(variants)
    scores: dict[int, list[float | None]] = {}
    seeds = shared_seed_count(variants)
    for index, variant in enumerate(variants):
        scores[index] = [
            trial.validation.get(metric.key) if trial.status == "done" else None
            for trial in _ranked_runs(variant, seeds)
        ]
        scores[index] += [None] * variant.unplanned_runs
    return rank(scores, lower_is_better=metric.is_loss)


def shared_seed_count(variants: Sequence[Variant]) -> int:
    """Return the number of seeds that is planned for every one of these variants."""
    return min((len({trial.seed for trial in v.trials}) for v in variants), default=0)


def _ranked_runs(variant: Variant, seed_count: int) -> list[TrialResult]:
    """Return the runs that rank a variant. A run that was lost counts against it with any seed."""
    if not variant.is_sequential:
        return variant.trials
    seeds = sorted({trial.seed for trial in variant.trials})[:seed_count]
    return [t for t in variant.trials if t.seed in seeds or t.status not in ("done", "pending")]


def best_first(variants: Sequence[Variant]) -> list[Variant]:
    """Return the variants that have a validation result, from the best to the worst.

    One that lacks runs comes after all complete ones, whatever it has scored.
    """
    return [variants[standing.name] for standing in _scored_standings(variants)]


def best(variants: Sequence[Variant]) -> list[Variant]:
    """Return the variant that leads on validation, and any that tie with it.

    With folds, the winner's own test results are optimistic, because the validation images that
    chose it are the test images of other folds. So the `test` of the variants returned here is
    the result of choosing within each fold, which is what one can expect of the winner.

    Under `rotate_folds`, only a point that is confirmed on all folds can lead.
    """
    variants = [variant for variant in variants if not variant.unplanned_runs]
    leaders = []
    for standing in _scored_standings(variants):
        if standing.place == 0:
            leader = variants[standing.name]
            leaders.append(replace(leader, test=leader.test_as_best or leader.test))
    return leaders


def _scored_standings(variants: Sequence[Variant]) -> list[Standing[int]]:
    """Rank the variants, and leave out those in which no run has a validation result."""
    return [s for s in standings(variants) if not math.isnan(s.score)]


def choose_in_each_fold(candidates: Sequence[Variant]) -> FoldChoice | None:
    """Let each fold choose a candidate by its own validation split (nested selection).

    One fold's validation images are test images of the other folds. A choice made over all folds
    has therefore seen the test images, but a choice made within a fold has not seen that fold's.
    A candidate takes part if it is as complete as the leader and was tested on the same images.

    Returns:
        The choice, or None if there is only one fold or only one candidate that can take part.
    """
    ranking = _scored_standings(candidates) if len(candidates) > 1 else []
    if not ranking:
        return None
    leader = candidates[ranking[0].name]
    splits = _splits_by_fold(leader)
    if len(splits) < 2:
        return None

    # Rivals stay in the plan's order: breaking a tie by the ranking would use the other folds.
    rivals = []
    for standing in sorted(ranking, key=lambda standing: standing.name):
        candidate = candidates[standing.name]
        is_as_complete = standing.missing_runs <= ranking[0].missing_runs
        if is_as_complete and _splits_by_fold(candidate) == splits:
            rivals.append(candidate)
    if len(rivals) < 2:
        return None

    chosen, trials, tied_folds = [], [], 0
    for fold in sorted(splits, key=lambda fold: fold or 0):
        on_fold = [_on_fold(rival, fold) for rival in rivals]
        first, second, *_ = standings(on_fold)
        chosen.append(rivals[first.name])
        trials += on_fold[first.name].done
        if second.place == first.place:
            tied_folds += 1
    return FoldChoice(chosen, trials, tied_folds)


def _splits_by_fold(variant: Variant) -> dict[int | None, tuple[object, ...]]:
    """Identify the test images of each fold on which the variant has finished a run."""
    return {trial.fold: split_of(trial) for trial in variant.done}


def shortlist(variants: Sequence[Variant], reference: str | None, limit: float) -> list[Variant]:
    """Choose the variants that a table or plot with limited room shows.

    Returns:
        All variants if there are at most `limit`. Otherwise the best `limit / 2`, best first,
        followed by their references.
    """
    if len(variants) <= limit:
        return list(variants)
    shown = best_first(variants)[: int(limit) // 2]
    paired = references_by_name(reference, dict.fromkeys(variant.name for variant in variants))
    shown_names = {variant.name for variant in shown}
    missing = {reference, *map(paired.get, shown_names)} - shown_names
    return shown + [variant for variant in variants if variant.name in missing]


def featured(variants: Sequence[Variant], reference: str | None) -> list[Variant]:
    """Choose as many variants with a finished run as colours can tell apart."""
    return shortlist([variant for variant in variants if variant.done], reference, MAX_FEATURED)


def paired_with_references(
    variants: Sequence[Variant], reference: str | None
) -> list[tuple[Variant, Variant]]:
    """Return each variant that has a reference, together with that reference."""
    by_name = {variant.name: variant for variant in variants}
    paired = references_by_name(reference, by_name)
    return [(by_name[name], by_name[its_reference]) for name, its_reference in paired.items()]


def reference_label(results: Results) -> str:
    """Return what the report calls the reference, as in "Difference from ..."."""
    label = label_of(results, results.reference or "")
    return f"{label} at the same point" if is_paired_by_point(results) else label


def label_of(results: Results, name: str) -> str:
    """Return what the report calls a variant. A label for `rising` serves in `rising,depth=3`."""
    labels = results.labels
    return labels.get(name) or ",".join(labels.get(word, word) for word in name.split(","))


def finished(variants: Sequence[Variant]) -> list[TrialResult]:
    """Return the finished runs of all these variants."""
    trials = []
    for variant in variants:
        trials += variant.done
    return trials


def keys_of(mappings: Iterable[Iterable[str]]) -> list[str]:
    """Return each key of these mappings or lists once, in the order of first appearance."""
    keys: dict[str, None] = {}
    for mapping in mappings:
        keys.update(dict.fromkeys(mapping))
    return list(keys)


def metric_of(variants: Sequence[Variant], key: str) -> Metric:
    """Return the metric with this key, marked as a loss if the variants' task says that it is."""
    name = key.partition(SUBSET)[0]
    # NLL is named here because the first release stored no list of losses.
    is_loss = name == "nll" or any(name in trial.losses for trial in finished(variants))
    return Metric(key, is_loss)


def metrics_of(variants: Sequence[Variant]) -> list[Metric]:
    """Return every test metric that these variants have, with the lead metric first."""
    keys = keys_of(trial.metrics for trial in finished(variants))
    return [metric_of(variants, key) for key in keys]


def extra_metrics_of(variants: Sequence[Variant]) -> list[Metric]:
    """Return the metrics that `test.metrics` and `test.recall` add, other than the lead metric."""
    keys, lead = keys_of(trial.extra_metrics for trial in finished(variants)), lead_metric(variants)
    return [metric_of(variants, key) for key in keys if key != lead.key]


def source_names(variants: Sequence[Variant]) -> list[str]:
    """Name the further data sets on which any of these variants was tested."""
    return keys_of(trial.sources for trial in finished(variants))


def lead_metric(variants: Sequence[Variant]) -> Metric:
    """Return the metric that ranks and compares variants, which is the task's first."""
    for trial in finished(variants):
        if trial.metrics:
            return metric_of(variants, next(iter(trial.metrics)))
    return Metric("top1")


def majority(variant: Variant) -> float | None:
    """Return the top-1 of always answering the training split's largest class, if it is known."""
    return finite_mean(trial.data.majority_top1 for trial in variant.done if trial.data)


def split_of(trial: TrialResult) -> tuple[object, ...]:
    """Return a key that two trials of one fold share if they were tested on the same images."""
    if trial.data is None:
        return ()
    data, settings = trial.data, trial.settings
    split_seed = settings.get("data.split_seed", settings.get("data", {}).get("split_seed"))
    return data.fingerprint, data.protocol, data.split_sizes.get("test"), split_seed, *data.classes


def finite_mean(values: Iterable[float | None]) -> float | None:
    """Average the values that are known and finite. Without any, return None."""
    known = [value for value in values if value is not None and math.isfinite(value)]
    return math.fsum(known) / len(known) if known else None
