"""How a figure is named and printed, the same in every format."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pvjax.report.results import Estimate
from pvjax.tasks.scores import SUBSET

MISSING = "–"
_LABELS = {
    "top1": "Top-1",
    "top3": "Top-3",
    "macro_f1": "Macro-F1",
    "harmonic_f1": "Harmonic F1",
    "map50": "mAP50",
    "map50_95": "mAP50–95",
    "ap50": "AP50",
    "ap50_95": "AP50–95",
    "iou": "IoU",
    "r2": "R²",
    **{key: key.upper() for key in ("f1", "ece", "nll", "mae", "mse", "rmse")},
}


@dataclass(frozen=True)
class Metric:
    """A fraction, shown in percent; or a loss, which is a plain number and better when lower."""

    key: str
    is_loss: bool = False

    @property
    def label(self) -> str:
        return label(self.key)

    @property
    def title(self) -> str:
        return self.label if self.is_loss else f"{self.label} (%)"

    @property
    def sign(self) -> int:
        return -1 if self.is_loss else 1

    @property
    def scale(self) -> int:
        return 1 if self.is_loss else 100

    def number(self, value: float | None) -> str:
        return MISSING if value is None else self.text(Estimate(value=value))

    def text(self, estimate: Estimate | None, signed: bool = False) -> str:
        """`72.1 [68.0, 75.9]`, or the value alone where it has no interval."""
        if estimate is None:
            return MISSING
        numbers = [self.scale * x for x in (estimate.value, *(estimate.interval or ()))]
        places = _places(numbers) if self.is_loss else 1
        value, *ends = (
            f"{x:{'+' if signed and round(x, places) else ''}z.{places}f}".replace("-", "−")
            for x in numbers
        )
        return f"{value} [{', '.join(ends)}]" if ends else value


def headed(title: str, metrics: Sequence[Metric]) -> tuple[str, list[str]]:
    """A table's title and column names. The unit stands in the title if all columns share it."""
    if any(metric.is_loss for metric in metrics):
        return title, [metric.title for metric in metrics]
    return f"{title} (%)", [metric.label for metric in metrics]


def label(metric: str) -> str:
    metric, _, subset = metric.partition(SUBSET)
    name = _LABELS.get(metric, metric.replace("_", " ").capitalize())
    return f"{name} ({subset})" if subset else name


def percent(fraction: float | None) -> str:
    return MISSING if fraction is None else f"{100 * fraction:z.1f}".replace("-", "−")


def parameters(count: int) -> str:
    if count >= 100_000:
        return f"{count / 1e6:.2f} M"
    return f"{count:,}" if count else MISSING


def amount(value: float | None) -> str:
    """Three significant digits, or all the whole ones. Zero stands for not measured."""
    if not value:
        return MISSING
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) < 4 else f"{len(names):,} variants"


def _places(numbers: Sequence[float]) -> int:
    """Decimals for three significant digits, and for two of the interval's width."""
    sizes = (max(map(abs, numbers)) / 100, (max(numbers) - min(numbers)) / 10)
    return max([0, *(-math.floor(math.log10(size)) for size in sizes if size)])
