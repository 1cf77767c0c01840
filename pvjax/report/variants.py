"""Trials gathered into variants. Only a finished trial ever enters a figure."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from pvjax.report.figures import Metric
from pvjax.report.intervals import ROUNDING, mean
from pvjax.report.results import Estimate, Results, TrialResult
from pvjax.tasks.scores import SUBSET


@dataclass(frozen=True)
class Variant:
    """Repeats that differ in seed and fold alone: if tuned, those of the best of `candidates`."""

    name: str
    label: str
    trials: list[TrialResult]
    test: dict[str, Estimate]
    candidates: list["Variant"] = field(default_factory=list)

    @cached_property
    def done(self) -> list[TrialResult]:
        return [trial for trial in self.trials if trial.status == "done"]

    def validation(self, metric: Metric) -> float | None:
        return mean(trial.validation.get(metric.key) for trial in self.done)

    @property
    def test_images(self) -> int:
        """Different images tested on: seeds share theirs, and each fold brings its own."""
        by_fold = {t.fold: t.data.split_sizes.get("test", 0) for t in self.done if t.data}
        return sum(by_fold.values())


def variants_of(results: Results) -> list[Variant]:
    by_name: dict[str, dict[str, list[TrialResult]]] = {}
    for trial in results.trials:
        by_name.setdefault(trial.variant or trial.name, {}).setdefault(trial.name, []).append(trial)
    figures = results.statistics.figures if results.statistics else {}
    variants = []
    for name, runs in by_name.items():
        label = label_of(results, name)
        candidates = [Variant(name, label, own, figures.get(name, {})) for own in runs.values()]
        variants.append(replace(_tuned(candidates), candidates=candidates))
    return variants


def label_of(results: Results, name: str) -> str:
    """A label for `rising` also serves in `rising,depth=3`."""
    labels = results.labels
    return labels.get(name) or ",".join(labels.get(word, word) for word in name.split(","))


def _tuned(candidates: list[Variant]) -> Variant:
    """A candidate that lacks a run does not compete: its mean would be over other images."""
    most = max(len(candidate.done) for candidate in candidates)
    whole = [candidate for candidate in candidates if len(candidate.done) == most]
    return next(iter(best(whole)), whole[0]) if len(whole) > 1 else whole[0]


def finished(variants: Sequence[Variant]) -> list[TrialResult]:
    return [trial for variant in variants for trial in variant.done]


def keys_of(mappings: Iterable[Iterable[str]]) -> list[str]:
    """Every key once, in first-seen order."""
    return list(dict.fromkeys(key for mapping in mappings for key in mapping))


def metric_of(variants: Sequence[Variant], key: str) -> Metric:
    """NLL is a loss also in results that were stored without `losses`."""
    kind = key.partition(SUBSET)[0]
    return Metric(key, kind == "nll" or any(kind in trial.losses for trial in finished(variants)))


def metrics_of(variants: Sequence[Variant]) -> list[Metric]:
    return [metric_of(variants, key) for key in keys_of(t.metrics for t in finished(variants))]


def lead_metric(variants: Sequence[Variant]) -> Metric:
    """The figure that ranks and compares variants: the task's first."""
    keys = (key for variant in variants for trial in variant.done for key in trial.metrics)
    return metric_of(variants, next(keys, "top1"))


def ranked(variants: Sequence[Variant]) -> list[tuple[Variant, float]]:
    """Best first, by validation: choosing by the test split would flatter the choice."""
    metric = lead_metric(variants)
    scores = [(v, score) for v in variants if (score := v.validation(metric)) is not None]
    return sorted(scores, key=lambda pair: -metric.sign * round(pair[1], 7))


def best(variants: Sequence[Variant]) -> list[Variant]:
    """The variant that leads on validation, and any that tie with it."""
    ranking = ranked(variants)
    return [variant for variant, score in ranking if abs(ranking[0][1] - score) < ROUNDING]


def shortlist(variants: Sequence[Variant], reference: str | None, most: float) -> list[Variant]:
    """All, if they are at most `most`. Else half as many, best first, and the reference."""
    if len(variants) <= most:
        return list(variants)
    leaders = [variant for variant, _ in ranked(variants)][: int(most) // 2]
    names = {variant.name for variant in leaders}
    return leaders + [v for v in variants if v.name == reference and v.name not in names]


def majority(variant: Variant) -> float | None:
    """The top-1 of always answering the training split's largest class."""
    return mean(trial.data.majority_top1 for trial in variant.done if trial.data)


def split_of(trial: TrialResult) -> tuple[object, ...]:
    """Equal for two trials of one fold when they were tested on the same images."""
    if trial.data is None:
        return ()
    data, settings = trial.data, trial.settings
    seed = settings.get("data.split_seed", settings.get("data", {}).get("split_seed"))
    return data.fingerprint, data.protocol, data.split_sizes.get("test"), seed, *data.classes
