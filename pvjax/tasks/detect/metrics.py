"""Scores a detector's boxes by the COCO protocol: mAP, precision, recall and F1."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from faster_coco_eval import COCO, COCOeval_faster

from pvjax.data.annotations import ANY_CLASS, Shape, boxes_of
from pvjax.data.shapes import Annotated
from pvjax.tasks.group_sums import SampleSums
from pvjax.tasks.scores import Scores

MATCHED_IOU = 0.5
COCO_IOU_THRESHOLDS = 10
COCO_RECALL_STEPS = 101

LabelledBoxes = tuple[np.ndarray, np.ndarray]
"""An image's boxes as (x0, y0, x1, y1), [M, 4], and their class numbers, [M]."""

NO_BOXES: LabelledBoxes = (np.zeros((0, 4), np.float32), np.zeros(0, int))


@dataclass(frozen=True)
class _Counts:
    """The numbers of correct, predicted and true boxes, each as [images, classes]."""

    correct: np.ndarray
    predicted: np.ndarray
    true: np.ndarray


def score_dataset(
    found: Mapping[str, np.ndarray],
    dataset: Annotated,
    indices: np.ndarray,
    classes: tuple[str, ...],
    class_numbers: Mapping[str, int],
    confidence: float,
) -> Scores:
    """Score boxes against the targets and the ignore regions of a dataset.

    Args:
        found: The boxes of the scenes `indices`, as `score_boxes` takes them.
        dataset: The labelled scenes.
        indices: The scenes that were predicted.
        classes: The model's classes.
        class_numbers: The model's number for each of the dataset's classes that it knows. The
            shapes of other classes are left out.
        confidence: The lowest score that counts for precision, recall and F1.
    """

    def numbered(shapes: list[Shape]) -> LabelledBoxes:
        """Return boxes and class numbers. A region of `ANY_CLASS` is repeated for each class."""
        kept, labels = [], []
        for shape in shapes:
            if shape.label == ANY_CLASS:
                kept += [shape] * len(classes)
                labels += list(range(len(classes)))
            elif shape.label in class_numbers:
                kept.append(shape)
                labels.append(class_numbers[shape.label])
        return boxes_of(kept), np.array(labels, int)

    truths = [numbered(dataset.shapes[index]) for index in indices]
    ignored = [numbered(dataset.ignored[index]) for index in indices]
    return score_boxes(found, truths, classes, confidence, ignored)


def score_boxes(
    found: Mapping[str, np.ndarray],
    truths: Sequence[LabelledBoxes],
    classes: tuple[str, ...],
    confidence: float,
    ignored: Sequence[LabelledBoxes] | None = None,
) -> Scores:
    """Compute the metrics of predicted boxes.

    Args:
        found: `boxes` [N, K, 4], `scores` [N, K] and `labels` [N, K]. Padding scores 0. All K
            boxes of an image count, also beyond COCO's usual 100.
        truths: The targets of each of the N images.
        classes: The class names, by number.
        confidence: The lowest score that counts for precision, recall and F1.
        ignored: The crowd and ignore regions of each image. A box that matches no target is
            neither right nor wrong if it lies in such a region of its class.

    Returns:
        The metrics of each class, and their means over the classes that have a target. A class's
        curve is its precision at recalls of 0, 0.01, ... 1, at an IoU of 0.5.
    """
    ignored = ignored or [NO_BOXES] * len(truths)
    precisions = _coco_precisions(found, truths, ignored, len(classes))
    counts = _count_matches(found, truths, ignored, len(classes), confidence)
    occurs = counts.true.sum(0) > 0
    metric_sums = {
        "precision": SampleSums(counts.correct, counts.predicted, occurs),
        "recall": SampleSums(counts.correct, counts.true, occurs),
        "f1": SampleSums(2 * counts.correct, counts.predicted + counts.true, occurs),
    }
    by_class = {"ap50": precisions[0].mean(0), "ap50_95": precisions.mean((0, 1))}
    by_class |= {name: sums.ratios for name, sums in metric_sums.items()}

    metrics = {}
    for name, values in by_class.items():
        name_of_mean = f"m{name}" if name.startswith("ap") else name
        metrics[name_of_mean] = float(values[occurs].sum() / max(occurs.sum(), 1))
    per_class, curves = {}, {}
    for number, label in enumerate(classes):
        row = {name: float(x[number]) if occurs[number] else None for name, x in by_class.items()}
        per_class[label] = row | {"support": float(counts.true[:, number].sum())}
        if occurs[number]:
            curves[label] = precisions[0, :, number].round(4).tolist()
    return Scores(metrics, per_class, curves=curves, metric_sums=metric_sums)


def _coco_precisions(
    found: Mapping[str, np.ndarray],
    truths: Sequence[LabelledBoxes],
    ignored: Sequence[LabelledBoxes],
    classes: int,
) -> np.ndarray:
    """Return faster-coco-eval's precision as [IoU thresholds, recall steps, classes]."""
    labelled = []
    for image, (targets, regions) in enumerate(zip(truths, ignored, strict=True)):
        for box, label in zip(*targets, strict=True):
            labelled.append(_coco_object(image, box, label, iscrowd=0))
        for box, label in zip(*regions, strict=True):
            labelled.append(_coco_object(image, box, label, iscrowd=1))
    predicted = []
    for image, slot in np.argwhere(found["scores"] > 0):
        box, label, score = (found[key][image, slot] for key in ("boxes", "labels", "scores"))
        predicted.append(_coco_object(image, box, label, iscrowd=0, score=float(score)))
    if not labelled or not predicted:
        return np.zeros((COCO_IOU_THRESHOLDS, COCO_RECALL_STEPS, classes))

    evaluation = COCOeval_faster(
        _coco_dataset(labelled, len(truths), classes),
        _coco_dataset(predicted, len(truths), classes),
        "bbox",
        print_function=lambda *_: None,
    )
    evaluation.params.maxDets = [found["scores"].shape[1]]
    evaluation.evaluate()
    evaluation.accumulate()
    # The last two axes are the range of areas, "all" first, and the one limit on boxes.
    # A class with no target has the precision -1.
    return np.maximum(evaluation.eval["precision"][..., 0, -1], 0)


def _coco_object(image: int, box: np.ndarray, label: int, **more: float) -> dict[str, Any]:
    """Describe a box as an entry of COCO's `annotations`."""
    x0, y0, x1, y1 = map(float, box)
    return {
        "image_id": int(image),
        "category_id": int(label),
        "bbox": [x0, y0, x1 - x0, y1 - y0],
        "area": (x1 - x0) * (y1 - y0),
        **more,
    }


def _coco_dataset(objects: list[dict[str, Any]], images: int, classes: int) -> COCO:
    return COCO(
        {
            "images": [{"id": image} for image in range(images)],
            "categories": [{"id": label} for label in range(classes)],
            "annotations": [entry | {"id": number} for number, entry in enumerate(objects, 1)],
        }
    )


def _count_matches(
    found: Mapping[str, np.ndarray],
    truths: Sequence[LabelledBoxes],
    ignored: Sequence[LabelledBoxes],
    classes: int,
    confidence: float,
) -> _Counts:
    """Match boxes to targets greedily, the highest score first, as COCO does at an IoU of 0.5."""
    counts = _Counts(*np.zeros((3, len(truths), classes)))
    for image, (targets, target_labels) in enumerate(truths):
        np.add.at(counts.true[image], target_labels, 1)
        regions, region_labels = ignored[image]
        is_unmatched = np.ones(len(targets), bool)
        scores = found["scores"][image]
        confident = np.sum((scores >= confidence) & (scores > 0))

        for slot in np.argsort(-scores, kind="stable")[:confident]:
            box, label = found["boxes"][image, slot], found["labels"][image, slot]
            overlaps = _iou(box, targets) * (is_unmatched & (target_labels == label))
            if overlaps.max(initial=0) >= MATCHED_IOU:
                is_unmatched[overlaps.argmax()] = False
                counts.correct[image, label] += 1
            elif _lies_inside(box, regions[region_labels == label]):
                continue
            counts.predicted[image, label] += 1
    return counts


def _iou(box: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the IoU of one box with each of `others`, [M]."""
    intersections = _intersections(box, others)
    return intersections / (_areas(box) + _areas(others) - intersections)


def _lies_inside(box: np.ndarray, regions: np.ndarray) -> bool:
    """Return whether one of the regions holds at least `MATCHED_IOU` of the box's area."""
    largest = _intersections(box, regions).max(initial=0)
    return bool(largest > 0 and largest >= MATCHED_IOU * _areas(box))


def _intersections(box: np.ndarray, others: np.ndarray) -> np.ndarray:
    sides = np.minimum(box[2:], others[:, 2:]) - np.maximum(box[:2], others[:, :2])
    return sides.clip(0).prod(1)


def _areas(boxes: np.ndarray) -> np.ndarray:
    return (boxes[..., 2:] - boxes[..., :2]).prod(-1)
