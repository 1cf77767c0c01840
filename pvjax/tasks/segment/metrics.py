"""The figures of a segmenter, counted on the pixels of the original images."""

from collections.abc import Iterable

import numpy as np

from pvjax.tasks.figures import Scores


def score_masks(pairs: Iterable[tuple[np.ndarray, np.ndarray]], classes: tuple[str, ...]) -> Scores:
    """From found and true masks. Pixels are pooled, and means run over the classes that occur.

    IoU = |F ∩ T|/|F ∪ T|, and Dice = 2·|F ∩ T|/(|F| + |T|). `support` counts images.
    """
    counts = np.array([[m.sum((0, 1)) for m in (f & t, f, t)] for f, t in pairs])
    shared, found, true = counts.sum(0)
    columns = {
        "iou": shared / np.maximum(found + true - shared, 1),
        "dice": 2 * shared / np.maximum(found + true, 1),
        "precision": shared / np.maximum(found, 1),
        "recall": shared / np.maximum(true, 1),
    }
    seen = true > 0
    metrics = {key: float(v[seen].sum() / max(seen.sum(), 1)) for key, v in columns.items()}
    per_class = {
        name: {key: float(v[c]) if seen[c] else None for key, v in columns.items()}
        | {"support": float(np.count_nonzero(counts[:, 2, c]))}
        for c, name in enumerate(classes)
    }
    return Scores(metrics, per_class, [])
