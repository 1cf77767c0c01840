"""Trials gathered into variants. Only a finished trial ever enters a figure."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pvjax.report.intervals import ROUNDING, Estimate, estimate
from pvjax.report.results import Results, TrialResult


@dataclass(frozen=True)
class Variant:
    """The trials of one name: repeats that differ in seed and fold alone."""

    name: str
    trials: list[TrialResult]

    @property
    def done(self) -> list[TrialResult]:
        return [trial for trial in self.trials if trial.status == "done"]

    def test(self, metric: str) -> Estimate | None:
        return estimate(trial.metrics.get(metric) for trial in self.done)

    def validation(self, metric: str) -> Estimate | None:
        return estimate(trial.validation.get(metric) for trial in self.done)

    @property
    def test_images(self) -> int:
        """Different images tested on: seeds share theirs, and each fold brings its own."""
        by_fold = {t.fold: t.data.split_sizes.get("test", 0) for t in self.done if t.data}
        return sum(by_fold.values())


def variants_of(results: Results) -> list[Variant]:
    by_name: dict[str, list[TrialResult]] = {}
    for trial in results.trials:
        by_name.setdefault(trial.name, []).append(trial)
    return [Variant(name, trials) for name, trials in by_name.items()]


def finished(variants: Sequence[Variant]) -> list[TrialResult]:
    return [trial for variant in variants for trial in variant.done]


def keys_of(mappings: Iterable[Iterable[str]]) -> list[str]:
    """Every key once, in first-seen order."""
    return list(dict.fromkeys(key for mapping in mappings for key in mapping))


def lead_metric(variants: Sequence[Variant]) -> str:
    """The figure that ranks and compares variants: top-1, or another task's first metric."""
    keys = keys_of(trial.metrics for trial in finished(variants))
    return "top1" if "top1" in keys or not keys else keys[0]


def is_loss(variants: Sequence[Variant], metric: str) -> bool:
    """Results stored without `losses` have one such metric."""
    return metric == "nll" or any(metric in trial.losses for trial in finished(variants))


def ranked(variants: Sequence[Variant]) -> list[tuple[Variant, float]]:
    """Best first, by validation: choosing by the test split would flatter the choice."""
    metric = lead_metric(variants)
    scores = [(v, score.mean) for v in variants if (score := v.validation(metric))]
    sign = 1 if is_loss(variants, metric) else -1
    return sorted(scores, key=lambda pair: sign * round(pair[1], 7))


def best(variants: Sequence[Variant]) -> list[Variant]:
    """The variant that leads on validation, and any that tie with it."""
    ranking = ranked(variants)
    return [variant for variant, score in ranking if abs(ranking[0][1] - score) < ROUNDING]


def split_of(trial: TrialResult) -> tuple[object, ...]:
    """Equal for two trials of one fold when they were tested on the same images."""
    if trial.data is None:
        return ()
    data, settings = trial.data, trial.settings
    seed = settings.get("data.split_seed", settings.get("data", {}).get("split_seed"))
    return data.fingerprint, data.protocol, data.split_sizes.get("test"), seed, *data.classes
