"""How metrics are named and how numbers are printed, the same in every kind of document."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pvjax.report.results import Estimate
from pvjax.tasks.scores import SUBSET

MISSING = "–"
"""Stands in a table for a number that is not known."""
MAX_NAMES_IN_A_SENTENCE = 3

_LABELS = {
    "top1": "Top-1",
    "top3": "Top-3",
    "macro_f1": "Macro-F1",
    "micro_f1": "Micro-F1",
    "harmonic_f1": "Harmonic F1",
    "map50": "mAP50",
    "map50_95": "mAP50–95",
    "ap50": "AP50",
    "ap50_95": "AP50–95",
    "iou": "IoU",
    "r2": "R²",
    **{key: key.upper() for key in ("f1", "auroc", "ece", "nll", "mae", "mse", "rmse")},
}


@dataclass(frozen=True)
class Metric:
    """A metric and the way in which it is shown.

    Attributes:
        key: Its name in the results, such as `top1` or `map50@night`.
        is_loss: A loss is a plain number and better when lower. Any other metric is a fraction,
            shown in percent and better when higher.
    """

    key: str
    is_loss: bool = False

    @property
    def label(self) -> str:
        """Its name for a reader, such as "Top-1"."""
        return metric_label(self.key)

    @property
    def title(self) -> str:
        """Its label with the unit, such as "Top-1 (%)"."""
        return self.label if self.is_loss else f"{self.label} (%)"

    @property
    def sign(self) -> int:
        """The sign of a change for the better."""
        return -1 if self.is_loss else 1

    @property
    def scale(self) -> int:
        """The factor from a stored value to a printed one."""
        return 1 if self.is_loss else 100

    def number(self, value: float | None, signed: bool = False) -> str:
        """Format a stored value as `72.1`. With `signed`, a positive one gets a plus sign."""
        return MISSING if value is None else self.text(Estimate(value=value), signed)

    def text(self, estimate: Estimate | None, signed: bool = False) -> str:
        """Format an estimate as `72.1 [68.0, 75.9]`, or as its value if it has no interval."""
        if estimate is None:
            return MISSING
        numbers = [self.scale * x for x in (estimate.value, *(estimate.interval or ()))]
        decimals = _decimals_for(numbers) if self.is_loss else 1
        value, *ends = (_fixed_point(number, decimals, signed) for number in numbers)
        return f"{value} [{', '.join(ends)}]" if ends else value


def metric_label(key: str) -> str:
    """Turn a metric's key into its name for a reader: `map50@night` is "mAP50 (night)"."""
    metric, _, subset = key.partition(SUBSET)
    name = _LABELS.get(metric, metric.replace("_", " ").capitalize())
    return f"{name} ({subset})" if subset else name


def title_and_columns(title: str, metrics: Sequence[Metric]) -> tuple[str, list[str]]:
    """Head a table of these metrics. The unit goes into the title if all columns share it."""
    if any(metric.is_loss for metric in metrics):
        return title, [metric.title for metric in metrics]
    return f"{title} (%)", [metric.label for metric in metrics]


def percent(fraction: float | None) -> str:
    """Format a fraction in percent, with one decimal and without the percent sign."""
    return MISSING if fraction is None else _fixed_point(100 * fraction, decimals=1)


def parameter_count(count: int) -> str:
    """Format a number of parameters, in millions if it is large. Zero means unknown."""
    if count >= 100_000:
        return f"{count / 1e6:.2f} M"
    return f"{count:,}" if count else MISSING


def three_digits(value: float | None) -> str:
    """Format with three significant digits, or all the whole ones. Zero means not measured."""
    if not value:
        return MISSING
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def names_or_count(names: Sequence[str]) -> str:
    """Name a few variants for use in a sentence, or count them if there are many."""
    if len(names) > MAX_NAMES_IN_A_SENTENCE:
        return f"{len(names):,} variants"
    return ", ".join(names)


def _fixed_point(number: float, decimals: int, signed: bool = False) -> str:
    """Format a number with a true minus sign. One that rounds to zero has no sign."""
    plus = "+" if signed and round(number, decimals) else ""
    return f"{number:{plus}z.{decimals}f}".replace("-", "−")


def _decimals_for(numbers: Sequence[float]) -> int:
    """Count the decimals that show three digits of the numbers and two of their range."""
    largest, width = max(map(abs, numbers)), max(numbers) - min(numbers)
    decimals = 0
    for last_digit in (largest / 100, width / 10):
        if last_digit:
            decimals = max(decimals, -math.floor(math.log10(last_digit)))
    return decimals
