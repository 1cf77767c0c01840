"""The figures of a detector, by the COCO protocol."""

from collections.abc import Mapping, Sequence

import numpy as np
from faster_coco_eval import COCO, COCOeval_faster

from pvjax.tasks.group_sums import SampleSums
from pvjax.tasks.scores import Scores

MATCHED_IOU = 0.5

Truth = tuple[np.ndarray, np.ndarray]
"""An image's boxes as (x0, y0, x1, y1), and their labels."""


def score_boxes(
    found: Mapping[str, np.ndarray],
    truths: Sequence[Truth],
    classes: tuple[str, ...],
    confidence: float,
) -> Scores:
    """Means run over the classes that have a true box.

    Precision, recall and F1 count the boxes that score at least `confidence`. A curve is the
    precision at recalls of 0, 0.01, ... 1, at an IoU of 0.5.
    """
    precisions = _coco_precisions(found, truths, len(classes))
    hits, claimed, support = _counts(found, truths, len(classes), confidence)
    seen = support.any(0)
    metric_sums = {
        "precision": SampleSums(hits, claimed, seen),
        "recall": SampleSums(hits, support, seen),
        "f1": SampleSums(2 * hits, claimed + support, seen),
    }
    columns = {"ap50": precisions[0].mean(0), "ap50_95": precisions.mean((0, 1))}
    columns |= {key: summed.ratios for key, summed in metric_sums.items()}
    means = {name: float(v[seen].sum() / max(seen.sum(), 1)) for name, v in columns.items()}
    metrics = {"map50": means.pop("ap50"), "map50_95": means.pop("ap50_95"), **means}
    per_class = {
        name: {key: float(v[c]) if seen[c] else None for key, v in columns.items()}
        | {"support": float(support[:, c].sum())}
        for c, name in enumerate(classes)
    }
    curves = {classes[c]: precisions[0, :, c].round(4).tolist() for c in np.flatnonzero(seen)}
    return Scores(metrics, per_class, [], curves, metric_sums)


def _coco_precisions(
    found: Mapping[str, np.ndarray], truths: Sequence[Truth], classes: int
) -> np.ndarray:
    """Precision by IoU threshold, recall and class."""
    true = [(i, *row, 1.0) for i, truth in enumerate(truths) for row in zip(*truth, strict=True)]
    claimed = [
        (i, found["boxes"][i, k], found["labels"][i, k], found["scores"][i, k])
        for i, k in np.argwhere(found["scores"] > 0)
    ]
    if not true or not claimed:
        return np.zeros((10, 101, classes))
    sets = (_coco(rows, len(truths), classes) for rows in (true, claimed))
    evaluation = COCOeval_faster(*sets, "bbox", print_function=lambda *_: None)
    evaluation.evaluate()
    evaluation.accumulate()
    return np.maximum(evaluation.eval["precision"][..., 0, -1], 0)


def _coco(rows: list[tuple], images: int, classes: int) -> COCO:
    annotations = []
    for number, (image, box, label, score) in enumerate(rows, 1):
        x0, y0, x1, y1 = map(float, box)
        place = {"bbox": [x0, y0, x1 - x0, y1 - y0], "area": (x1 - x0) * (y1 - y0), "iscrowd": 0}
        ids = {"id": number, "image_id": int(image), "category_id": int(label)}
        annotations.append(ids | place | {"score": float(score)})
    return COCO(
        {
            "images": [{"id": i} for i in range(images)],
            "categories": [{"id": c} for c in range(classes)],
            "annotations": annotations,
        }
    )


def _counts(
    found: Mapping[str, np.ndarray], truths: Sequence[Truth], classes: int, confidence: float
) -> np.ndarray:
    """Right, claimed and true boxes by image and class. The surest box claims a true one first."""
    counts = np.zeros((3, len(truths), classes))
    for i, (boxes, labels) in enumerate(truths):
        np.add.at(counts[2, i], labels, 1)
        free, scores = np.ones(len(labels), bool), found["scores"][i]
        for k in np.argsort(-scores, kind="stable")[
            : np.sum((scores >= confidence) & (scores > 0))
        ]:
            label = found["labels"][i, k]
            overlaps = _overlaps(found["boxes"][i, k], boxes) * (free & (labels == label))
            counts[1, i, label] += 1
            if overlaps.max(initial=0) >= MATCHED_IOU:
                counts[0, i, label] += 1
                free[overlaps.argmax()] = False
    return counts


def _overlaps(box: np.ndarray, others: np.ndarray) -> np.ndarray:
    sides = np.minimum(box[2:], others[:, 2:]) - np.maximum(box[:2], others[:, :2])
    shared = sides.clip(0).prod(1)
    return shared / (np.prod(box[2:] - box[:2]) + (others[:, 2:] - others[:, :2]).prod(1) - shared)
