"""Per-group sums give the metrics of the pooled predictions."""

import numpy as np
import pytest
from sklearn.metrics import f1_score, jaccard_score, precision_score

from pvjax.report.stats.bootstrap import resample
from pvjax.tasks.classify.metrics import score_logits
from pvjax.tasks.group_sums import by_block, jackknife
from pvjax.tasks.segment.metrics import score_masks


def pooled(score, metric, samples):
    folds = np.array_split(np.arange(samples), [samples // 5, samples // 2])
    metric_sums = {(0, f): by_block(score(x).metric_sums[metric], x) for f, x in enumerate(folds)}
    return resample(metric_sums).pooled[0]


def test_a_rare_class_counts_once_over_all_folds():
    rng = np.random.default_rng(0)
    labels = np.append(rng.integers(0, 2, 58), [2, 2])
    logits = rng.normal(size=(60, 4)) + 1.5 * np.eye(4)[labels] - [0, 0, 1, 99]

    def score(rows):
        return score_logits(logits[rows], labels[rows], tuple("abcd"))

    for metric, peer in {"macro_f1": f1_score, "macro_precision": precision_score}.items():
        expected = peer(labels, logits.argmax(1), average="macro", zero_division=0)
        assert pooled(score, metric, 60) == pytest.approx(expected)


def test_pixels_pool_over_folds():
    found, true = np.random.default_rng(0).random((2, 10, 4, 4, 2)) < [0.2, 0.6]

    def score(rows):
        return score_masks(zip(found[rows], true[rows], strict=True), ("a", "b"))

    expected = jaccard_score(true.reshape(-1, 2), found.reshape(-1, 2), average="macro")
    assert pooled(score, "iou", 10) == pytest.approx(expected)


def test_the_jackknife_recovers_a_sum_and_the_error_of_a_root_mean_square():
    errors, blocks = np.random.default_rng(0).normal(size=2000), np.arange(2000) // 3

    def figures(rows):
        return {"mean": errors[rows].mean(), "rmse": np.sqrt(np.mean(errors[rows] ** 2))}

    metric_sums = jackknife(whole := figures(slice(None)), figures, blocks)
    assert metric_sums["mean"].amounts[:, 0] == pytest.approx(np.bincount(blocks % 32, errors))
    rmse = resample({(0, None): metric_sums["rmse"]}).pooled
    assert rmse[0] == pytest.approx(whole["rmse"])
    assert rmse[1:].std() == pytest.approx((2 * 2000) ** -0.5, rel=0.25)
