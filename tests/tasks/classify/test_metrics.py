import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from sklearn import metrics

from pvjax.tasks.classify.metrics import calibration_error, score_logits
from pvjax.tasks.classify.objective import ClassObjective


@given(st.integers(0, 1000), st.integers(4, 8), st.integers(1, 50))
def test_figures_match_scikit_learn(seed, classes, images):
    rng, every = np.random.default_rng(seed), np.arange(classes)
    logits, labels = rng.normal(size=(images, classes)), rng.integers(0, classes, images)
    figures, per_class, confusion, *_ = score_logits(logits, labels, tuple(map(str, every)))
    predicted = logits.argmax(1)
    assert figures["top1"] == pytest.approx(metrics.accuracy_score(labels, predicted))
    assert figures["top3"] == metrics.top_k_accuracy_score(labels, logits, k=3, labels=every)
    assert figures["macro_f1"] == pytest.approx(
        metrics.f1_score(labels, predicted, average="macro")
    )
    assert figures["nll"] == pytest.approx(
        metrics.log_loss(labels, softmax(logits, 1), labels=every)
    )
    expected = metrics.precision_recall_fscore_support(
        labels, predicted, labels=every, zero_division=0
    )
    np.testing.assert_allclose(
        [[*row.values()] for row in per_class.values()], np.transpose(expected)
    )
    assert np.trace(confusion) == (labels == predicted).sum()
    assert np.sum(confusion, axis=1).tolist() == np.bincount(labels, minlength=classes).tolist()


def test_calibration_error_by_hand():
    confidence, correct = np.array([0.9, 0.9, 0.5, 0.5]), np.array([True, False, True, True])
    assert calibration_error(confidence, correct) == pytest.approx(0.5 * 0.4 + 0.5 * 0.5)


def test_all_flips_average_the_four_corners():
    images = np.arange(12.0).reshape(2, 3, 2, 1) ** 2
    corner = ClassObjective(flips="all").predict(lambda views: views[:, 0, 0], images)
    np.testing.assert_allclose(corner, images[:, ::2].mean((1, 2)))
