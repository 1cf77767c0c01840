"""The extra metrics and the threshold for faults, on simulated logits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from sklearn import metrics as sk

from pvjax.errors import InputError
from pvjax.report.formatting import Metric
from pvjax.report.results import TrialResult
from pvjax.report.stats.measurement import measure
from pvjax.tasks import extra_metrics
from pvjax.tasks.classify import faults
from pvjax.tasks.classify.scoring import Scorer
from pvjax.tasks.group_sums import blocks_of, by_block
from pvjax.tasks.registry import parse_config, task_class
from pvjax.weights.model_file import FaultRule

CLASSES = ("crack", "clean", "dust", "spot")


def logits_and_labels(rng, count):
    labels = rng.permutation(np.arange(count) % 4)
    return (rng.normal(size=(count, 4)) + np.eye(4)[labels]).round(1), labels


@given(seed=st.integers(0, 999), recall=st.sampled_from([0.5, 0.8, 0.95]))
def test_each_metric_equals_scikit_learns(seed, recall):
    rng = np.random.default_rng(seed)
    validation, (logits, labels) = logits_and_labels(rng, 80), logits_and_labels(rng, 60)
    scorer = Scorer(CLASSES, extra_metrics.BUILT_IN).calibrated(*validation)
    scorer = scorer.with_threshold(*validation, recall, ("clean",))
    found = scorer.score(logits, labels).metrics

    p = scorer.probabilities(logits)
    np.testing.assert_allclose(p, special.softmax(logits / scorer.calibration.temperature, 1))
    assert found["auroc"] == pytest.approx(sk.roc_auc_score(labels, p, multi_class="ovr"))
    assert found["average_precision"] == pytest.approx(sk.average_precision_score(labels, p))
    flagged = p[:, [0, 2, 3]].sum(1) >= scorer.fault_rule.threshold
    assert found["fault_recall"] == pytest.approx(sk.recall_score(labels != 1, flagged))
    assert found["fault_precision"] == pytest.approx(sk.precision_score(labels != 1, flagged))


@given(seed=st.integers(0, 999))
def test_the_curve_is_scikit_learns_at_each_percent_of_recall(seed):
    rng = np.random.default_rng(seed)
    is_faulty = np.arange(90) % 3 == 0
    scores = (rng.random(90) + 0.4 * is_faulty).round(1)
    precision, recall, _ = sk.precision_recall_curve(is_faulty, scores)
    expected = [precision[recall >= percent / 100 - 1e-9][-1] for percent in range(1, 101)]
    np.testing.assert_allclose(faults.precision_curve(scores, is_faulty), expected, atol=1e-4)


def recall_interval(scores, is_faulty, threshold):
    """The report's interval for one run."""
    rule = FaultRule(healthy=(), recall=0.5, threshold=threshold)
    scored = faults.score_faults(scores, is_faulty, rule)
    sums = by_block(scored.metric_sums["fault_recall"], blocks_of(np.arange(len(scores))))
    fields = {"name": "a", "seed": 0, "dir": "a", "model": "x", "params": 1, "gmacs": 1}
    runs = {(0, None): TrialResult(status="done", metrics=scored.metrics, **fields)}
    metric = Metric("fault_recall")
    return measure(runs, metric, lambda _: {metric.key: sums}).estimate(metric)


@pytest.mark.parametrize(("target", "count"), [(0.95, 50), (0.95, 200), (0.8, 100)])
def test_the_threshold_meets_its_target_on_test(target, count):
    """Faults score Beta(5, 2), so the true recall of any threshold is known exactly."""
    rng, of_faults, repeats = np.random.default_rng(0), stats.beta(5, 2), 400
    is_faulty = np.arange(2 * count) < count
    thresholds, intervals = [], []
    for _ in range(repeats):
        thresholds.append(faults.fit_threshold(rng.beta(5, 2, count), target))
        scores = np.concatenate([rng.beta(5, 2, count), rng.beta(2, 5, count)])
        intervals.append(recall_interval(scores, is_faulty, thresholds[-1]).interval)
    true_recalls, (low, high) = of_faults.sf(thresholds), np.transpose(intervals)
    covered, reached = (
        np.mean((low <= true_recalls) & (true_recalls <= high)),
        np.mean(high >= target),
    )
    print(f"mean recall {true_recalls.mean():.3f}, covered {covered:.3f}, reached {reached:.3f}")

    standard_error = true_recalls.std() / np.sqrt(repeats)
    assert target - 2 * standard_error < true_recalls.mean() < target + 1 / count + 0.005
    assert covered > 0.92
    # The threshold is as noisy as the test, which leaves Φ(1.96 / √2) = 92% in the limit.
    assert reached > 0.88


def test_a_perfect_recall_on_few_faults_is_uncertain_among_many_healthy_images():
    is_faulty = np.arange(1000) < 10
    estimate = recall_interval(is_faulty * 1.0, is_faulty, 0.5)
    wilson = stats.binomtest(10, 10).proportion_ci(method="wilson")
    assert estimate.interval == pytest.approx(tuple(wilson))


def top1(probabilities, labels):
    return 0.0


def per_image(probabilities, labels):
    return probabilities.max(1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"test.metrics": "aurok"}, "auroc"),
        ({"test.metrics": f"{__name__}:top1"}, "that name is taken"),
        ({"test.metrics": f"{__name__}:per_image"}, "return one number"),
        ({"test.recall": 0.9}, "test.healthy: one of across, down, plain"),
        ({"test.recall": 0.9, "test.healthy": "plane"}, "plain"),
        ({"test.recall": 0.9, "test.healthy": ["plain", "down", "across"]}, "there are none"),
        ({"test.recall": 95}, "less than 1"),
        ({"test.healthy": "plain"}, "Set test.recall"),
        ({"train.monitor": "fault_precision"}, "Set test.recall"),
        ({"model.name": "u2net_small", "test.metrics": ["auroc"]}, "has no use"),
    ],
)
def test_a_mistake_is_named(stripes, settings, message):
    with pytest.raises(InputError, match=message):
        config = parse_config({"data.source": str(stripes)} | settings, "test")
        _ = task_class("classify")(config).metric_fingerprints
