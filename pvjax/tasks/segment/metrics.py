"""The figures of a segmenter, counted on the pixels of the original images."""

from collections.abc import Iterable

import numpy as np

from pvjax.tasks.group_sums import SampleSums
from pvjax.tasks.scores import Scores


def score_masks(pairs: Iterable[tuple[np.ndarray, np.ndarray]], classes: tuple[str, ...]) -> Scores:
    """From found and true masks. Pixels are pooled, and means run over the classes that occur.

    IoU = |F ∩ T|/|F ∪ T|, and Dice = 2·|F ∩ T|/(|F| + |T|). `support` counts images.
    """
    counts = np.array([[m.sum((0, 1)) for m in (f & t, f, t)] for f, t in pairs])
    shared, found, true = counts.swapaxes(0, 1)
    seen = true.any(0)
    metric_sums = {
        "iou": SampleSums(shared, found + true - shared, seen),
        "dice": SampleSums(2 * shared, found + true, seen),
        "precision": SampleSums(shared, found, seen),
        "recall": SampleSums(shared, true, seen),
    }
    columns = {key: summed.ratios for key, summed in metric_sums.items()}
    metrics = {key: float(v[seen].sum() / max(seen.sum(), 1)) for key, v in columns.items()}
    per_class = {
        name: {key: float(v[c]) if seen[c] else None for key, v in columns.items()}
        | {"support": float(np.count_nonzero(true[:, c]))}
        for c, name in enumerate(classes)
    }
    return Scores(metrics, per_class, metric_sums=metric_sums)
