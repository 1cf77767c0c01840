import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pvjax.report.deployment import deployments
from pvjax.report.differences import differences
from pvjax.report.intervals import estimate, holm, wilson
from pvjax.report.variants import best, variants_of

scores = st.integers(0, 1000).map(lambda count: count / 1000)


def against_first(results):
    variants = variants_of(results)
    return differences(variants, variants[0], "top1")


def test_interval_by_hand():
    found = estimate([0.70, 0.72, None, 0.74, float("nan")])
    assert (found.mean, found.count) == (pytest.approx(0.72), 3)
    assert found.margin == pytest.approx(4.302653 * 0.02 / 3**0.5)
    assert estimate([0.7]).margin is None
    assert estimate([None]) is None


@given(st.integers(1, 5000), scores)
def test_wilson_matches_scipy(images, share):
    correct = round(share * images)
    expected = stats.binomtest(correct, images).proportion_ci(method="wilson")
    assert wilson(correct / images, images) == pytest.approx(tuple(expected), abs=1e-9)


def test_holm_by_hand():
    assert holm([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert holm([0.7, 0.6]) == [1, 1]


@given(
    st.lists(st.tuples(scores, scores), min_size=2, max_size=6).filter(
        lambda pairs: len({round(a - b, 6) for a, b in pairs}) > 1
    )
)
def test_paired_difference_matches_scipy(sweep, pairs):
    ours, reference = zip(*pairs, strict=True)
    (found,) = against_first(sweep(scores={"reference": reference, "ours": ours}))
    expected = stats.ttest_rel(ours, reference)
    assert found.p_value == pytest.approx(expected.pvalue)
    assert found.change.mean + found.change.margin == pytest.approx(
        expected.confidence_interval().high
    )


@pytest.mark.parametrize(
    ("ours", "verdict"),
    [
        ([0.75, 0.851, 0.649], "better"),
        ([0.65, 0.751, 0.549], "worse"),
        ([0.75, 0.78, 0.61], "within noise"),
        ([0.7, 0.8, 0.6], "equal in every pair"),
        ([0.71, 0.81, 0.61], "no spread"),
        ([0.99], "one pair only"),
    ],
)
def test_verdict(sweep, ours, verdict):
    (found,) = against_first(sweep(scores={"reference": [0.7, 0.8, 0.6], "ours": ours}))
    assert found.verdict == verdict


def test_a_narrow_win_among_several_comparisons_is_within_noise(sweep):
    two = {"reference": [0.7, 0.7, 0.7], "ours": [0.72, 0.73, 0.74]}
    assert against_first(sweep(scores=two))[0].verdict == "better"
    assert (
        against_first(sweep(scores=two | {"third": [0.6, 0.8, 0.7]}))[0].verdict == "within noise"
    )


def test_pairs_share_seed_and_fold_and_are_finished(sweep, trial):
    reference = [trial("a", 0, 0.5, fold=0), trial("a", 0, 0.8, fold=1), trial("a", 1, 0.1, fold=0)]
    ours = [trial("b", 0, 0.81, fold=1), trial("b", 0, 0.53, fold=0), trial("b", 2, 0.9, fold=0)]
    ours.append(trial("b", 1, 0.9, fold=0, status="diverged"))
    (found,) = against_first(sweep(*reference, *ours))
    assert (found.change.count, found.change.mean) == (2, pytest.approx(0.02))
    assert found.change.standard_error == pytest.approx(0.01)


def test_different_splits_are_not_paired(sweep, trial):
    ours = [trial("b", seed, 0.9 + seed / 100, split_seed=1) for seed in range(3)]
    (found,) = against_first(sweep(*ours, scores={"a": [0.5, 0.5, 0.5]}))
    assert (found.change, found.verdict) == (None, "other split")


def test_best_is_chosen_by_validation(sweep, trial):
    trials = trial("a", 0, 0.9, val=0.6), trial("b", 0, 0.7, val=0.8), trial("c", 0, 0.1, val=0.8)
    assert [variant.name for variant in best(variants_of(sweep(*trials)))] == ["b", "c"]


def test_folds_add_test_images_and_seeds_do_not(sweep, trial):
    trials = [trial("a", seed, 0.7, fold=fold) for seed in range(2) for fold in range(3)]
    assert variants_of(sweep(*trials))[0].test_images == 300


def test_deployment_score_by_hand(sweep, trial):
    costs = {"small": (0.89, 1.0, 10), "middle": (0.9, 2.0, 40), "large": (0.95, 5.0, 50)}
    trials = [trial(name, 0, top1, gmacs=g, params=p) for name, (top1, g, p) in costs.items()]
    found = [(d.feasible, d.efficiency, d.scale) for d in deployments(variants_of(sweep(*trials)))]
    assert found == [(False, 100, 100), (True, 75, 25), (True, 0, 0)]
    assert deployments(variants_of(sweep(trials[0])))[0].efficiency is None
