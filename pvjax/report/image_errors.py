"""A classifier's errors image by image: those that a variant fixes or breaks, and doubtful labels.

This reads every trial's predictions, so it is done for the whole report only, and not while a
sweep runs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pvjax.console import one_line
from pvjax.report.datasets import by_dataset
from pvjax.report.results import ChangedImage, Contrast, Results, SuspectLabel, TrialResult
from pvjax.report.variants import Variant, split_of, variants_of

if TYPE_CHECKING:  # It imports JAX, which the tables do without.
    from pvjax.tasks.predictions import ImagePredictions

PredictionsOfTrial = Callable[[TrialResult], "ImagePredictions | None"]
"""Gives a finished trial's test predictions, or None unless it has one label for each image."""

MIN_TRIALS = 3
MIN_AGREEMENT = 0.9
"""A label is doubted if this fraction of the trials give the image one and the same other class,"""
MIN_CONFIDENCE = 0.8
"""and the median probability that they give that class is at least this."""
MIN_CLASS_RECALL = 0.5
"""Where the models get most of a class wrong, the fault is theirs and not the labels'."""


@dataclass(frozen=True)
class _Answers:
    """What several trials said of the same N test images.

    Attributes:
        paths: The images, `[N]`.
        classes: The class names.
        labels: The true classes, `[N]`.
        predicted: Each trial's top class, `[trials, N]`.
        confidence: Its calibrated probability of that class, `[trials, N]`.
        label_probability: Its probability of the true class, `[trials, N]`.
    """

    paths: np.ndarray
    classes: tuple[str, ...]
    labels: np.ndarray
    predicted: np.ndarray
    confidence: np.ndarray
    label_probability: np.ndarray

    @property
    def is_right(self) -> np.ndarray:
        """Whether each trial got each image right, `[trials, N]`."""
        return self.predicted == self.labels

    def commonest_answer(self, image: int) -> int:
        """Return the class that most trials give an image."""
        return int(np.bincount(self.predicted[:, image]).argmax())


def add_image_errors(results: Results, predictions_of: PredictionsOfTrial) -> None:
    """Fill in the fixed and broken images and the suspect labels of a sweep's statistics.

    Args:
        results: The sweep, with its statistics, which are changed in place.
        predictions_of: Reads a trial's predictions.
    """
    if results.statistics is None:
        return
    for subset in by_dataset(results):
        variants = {variant.name: variant for variant in variants_of(subset)}
        for contrast in results.statistics.contrasts:
            if contrast.name in variants:
                pair = variants[contrast.name], variants[contrast.reference]
                _add_changed_images(contrast, *pair, predictions_of)
        suspects = _suspect_labels(list(variants.values()), subset.dataset, predictions_of)
        results.statistics.suspect_labels += suspects


def _add_changed_images(
    contrast: Contrast, variant: Variant, reference: Variant, predictions_of: PredictionsOfTrial
) -> None:
    """Find the images that one of the two gets right in most runs, and the other wrong in most."""
    of_reference = {(trial.seed, trial.fold): trial for trial in reference.tested}
    paired = [trial for trial in variant.tested if (trial.seed, trial.fold) in of_reference]
    fixed, broken = [], []
    for trials in _by_test_split(paired):
        ours = _read_answers(trials, predictions_of)
        theirs = _read_answers([of_reference[t.seed, t.fold] for t in trials], predictions_of)
        if ours is None or theirs is None or not np.array_equal(ours.paths, theirs.paths):
            return
        our_rate, their_rate = ours.is_right.mean(0), theirs.is_right.mean(0)
        for image in np.flatnonzero((our_rate > 0.5) & (their_rate < 0.5)).tolist():
            fixed.append(_changed_image(image, ours, theirs))
        for image in np.flatnonzero((our_rate < 0.5) & (their_rate > 0.5)).tolist():
            broken.append(_changed_image(image, ours, theirs))
    contrast.fixed = sorted(fixed, key=lambda image: -image.probability_change)
    contrast.broken = sorted(broken, key=lambda image: image.probability_change)


def _changed_image(image: int, ours: _Answers, theirs: _Answers) -> ChangedImage:
    """Describe an image on which a variant and its reference disagree."""
    mistaken = theirs if ours.is_right[:, image].mean() > 0.5 else ours
    wrong_answers = mistaken.predicted[~mistaken.is_right[:, image], image]
    change = ours.label_probability[:, image].mean() - theirs.label_probability[:, image].mean()
    return ChangedImage(
        path=one_line(str(ours.paths[image])),
        label=ours.classes[ours.labels[image]],
        mistaken_for=ours.classes[np.bincount(wrong_answers).argmax()],
        probability_change=change,
    )


def _suspect_labels(
    variants: Sequence[Variant], dataset: str, predictions_of: PredictionsOfTrial
) -> list[SuspectLabel]:
    """Find the test images to which nearly all trials give the same wrong class, with confidence.

    Ensembles have no vote, and neither has a trial that does no better than the majority class.
    """
    voters: list[TrialResult] = []
    for variant in variants:
        if not variant.is_ensemble:
            voters += filter(_beats_the_majority_class, variant.tested)

    suspects: dict[str, SuspectLabel] = {}
    for trials in _by_test_split(voters):
        answers = _read_answers(trials, predictions_of)
        if answers is None or len(answers.predicted) < MIN_TRIALS:
            continue
        rate_right = answers.is_right.mean(0)
        for image in np.flatnonzero(rate_right < 0.5).tolist():
            label, answer = answers.labels[image], answers.commonest_answer(image)
            agrees = answers.predicted[:, image] == answer
            confidence = float(np.median(answers.confidence[agrees, image]))
            if agrees.mean() < MIN_AGREEMENT or confidence < MIN_CONFIDENCE:
                continue
            if rate_right[answers.labels == label].mean() < MIN_CLASS_RECALL:
                continue
            path = one_line(str(answers.paths[image]))
            suspects[path] = SuspectLabel(
                dataset=dataset,
                path=path,
                label=answers.classes[label],
                predicted=answers.classes[answer],
                confidence=confidence,
                agreeing_trials=int(agrees.sum()),
                trials=len(answers.predicted),
            )
    return sorted(suspects.values(), key=lambda suspect: -suspect.confidence)


def _beats_the_majority_class(trial: TrialResult) -> bool:
    """Tell whether a trial is a classifier that has learnt anything."""
    baseline = trial.data.majority_top1 if trial.data else None
    return baseline is not None and trial.metrics.get("top1", 0) > baseline


def _by_test_split(trials: Sequence[TrialResult]) -> list[list[TrialResult]]:
    """Group the trials that were tested on the same images."""
    groups: dict[object, list[TrialResult]] = {}
    for trial in trials:
        groups.setdefault((trial.fold, split_of(trial)), []).append(trial)
    return list(groups.values())


def _read_answers(
    trials: Sequence[TrialResult], predictions_of: PredictionsOfTrial
) -> _Answers | None:
    """Stack the answers of those trials that have some, or return None if none has."""
    first: ImagePredictions | None = None
    predicted, confidence, label_probability = [], [], []
    for trial in trials:
        found = predictions_of(trial)
        first = first or found
        if first is None or found is None or not np.array_equal(found.paths, first.paths):
            continue
        predicted.append(found.probabilities.argmax(1))
        confidence.append(found.probabilities.max(1))
        label_probability.append(found.probabilities[np.arange(len(first.labels)), first.labels])
    if first is None:
        return None
    stacked = np.array(predicted), np.array(confidence), np.array(label_probability)
    return _Answers(first.paths, first.classes, first.labels, *stacked)
