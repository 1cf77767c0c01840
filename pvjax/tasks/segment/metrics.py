"""Scores a segmenter's masks on the pixels of the original images."""

from collections.abc import Iterable, Mapping

import numpy as np

from pvjax.data.annotations import ANY_CLASS, VOID
from pvjax.data.shapes import Annotated
from pvjax.tasks.group_sums import SampleSums
from pvjax.tasks.scores import Scores
from pvjax.tasks.segment.data import draw_masks


def true_and_ignored(
    dataset: Annotated, index: int, classes: tuple[str, ...], class_numbers: Mapping[str, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Draw a scene's labels at the size of its original image, in the order of a model's classes.

    Args:
        dataset: The labelled scenes.
        index: The scene.
        classes: The model's classes.
        class_numbers: The model's number for each of the dataset's classes that it knows. The
            shapes of other classes are left out.

    Returns:
        The targets and the ignored pixels, each bool [H, W, classes].
    """
    names = {name: classes[number] for name, number in class_numbers.items()}
    names |= {ANY_CLASS: ANY_CLASS, VOID: VOID}
    shapes, size = dataset.at_original_size(index)
    known = [shape._replace(label=names[shape.label]) for shape in shapes if shape.label in names]
    return draw_masks(known, size, classes)


def score_masks(pairs: Iterable[tuple[np.ndarray, np.ndarray]], classes: tuple[str, ...]) -> Scores:
    """Compute IoU, Dice, precision and recall over the pooled pixels of all images.

    For predicted pixels P and true pixels T, IoU = |P ∩ T|/|P ∪ T| and
    Dice = 2·|P ∩ T|/(|P| + |T|). Clear the ignored pixels in P first, and they count nowhere.

    Args:
        pairs: The predicted and the true masks of each image, both bool [H, W, classes].
        classes: The class names, by number.

    Returns:
        The metrics of each class, and their means over the classes that have a true pixel.
        A class's `support` is the number of images that show it.
    """
    counts = []
    for predicted_mask, true_mask in pairs:
        masks = predicted_mask & true_mask, predicted_mask, true_mask
        counts.append([mask.sum((0, 1)) for mask in masks])
    correct, predicted, true = np.array(counts).swapaxes(0, 1)  # Each is [images, classes].

    occurs = true.any(0)
    metric_sums = {
        "iou": SampleSums(correct, predicted + true - correct, occurs),
        "dice": SampleSums(2 * correct, predicted + true, occurs),
        "precision": SampleSums(correct, predicted, occurs),
        "recall": SampleSums(correct, true, occurs),
    }
    by_class = {name: sums.ratios for name, sums in metric_sums.items()}
    metrics = {name: float(x[occurs].sum() / max(occurs.sum(), 1)) for name, x in by_class.items()}
    per_class = {}
    for number, label in enumerate(classes):
        row = {name: float(x[number]) if occurs[number] else None for name, x in by_class.items()}
        per_class[label] = row | {"support": float(np.count_nonzero(true[:, number]))}
    return Scores(metrics, per_class, metric_sums=metric_sums)
