"""How a figure is named and printed, the same in every format."""

from pvjax.report.intervals import Estimate

MISSING = "–"
_LABELS = {
    "top1": "Top-1",
    "top3": "Top-3",
    "macro_f1": "Macro-F1",
    "harmonic_f1": "Harmonic F1",
    "f1": "F1",
    "ece": "ECE",
    "nll": "NLL",
    "map50": "mAP50",
    "map50_95": "mAP50–95",
    "ap50": "AP50",
    "ap50_95": "AP50–95",
    "iou": "IoU",
}


def label(metric: str) -> str:
    return _LABELS.get(metric, metric.replace("_", " ").capitalize())


def percent(fraction: float | None) -> str:
    return MISSING if fraction is None else f"{100 * fraction:z.1f}".replace("-", "−")


def with_margin(value: Estimate | None, metric: str) -> str:
    """`72.1 ± 1.3`, or the mean alone for one repeat. Every metric but NLL is a fraction."""
    if value is None:
        return MISSING
    parts = [part for part in (value.mean, value.margin) if part is not None]
    return " ± ".join(f"{part:.3f}" if metric == "nll" else percent(part) for part in parts)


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
