import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pvjax.report.statistics import with_statistics
from pvjax.report.stats.deployment import deployments
from pvjax.report.stats.intervals import holm, wilson
from pvjax.report.variants import best, variants_of

scores = st.integers(0, 1000).map(lambda count: count / 1000)


def against_first(results):
    results.reference = results.trials[0].name
    return with_statistics(results).statistics.differences


def figure(results, name="a", metric="top1"):
    return with_statistics(results).statistics.figures[name][metric]


def margin(estimate):
    return np.ptp(estimate.interval) / 2


def test_interval_by_hand(sweep):
    found = figure(sweep(scores={"a": [0.70, 0.72, 0.74, float("nan")]}))
    assert (found.value, found.resampled) == (pytest.approx(0.72), False)
    assert margin(found) == pytest.approx(4.302653 * 0.02 / 3**0.5)
    assert figure(sweep(scores={"a": [0.7]})).interval is None
    assert figure(sweep(scores={"a": [0.7, 0.7]})).interval is None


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
    assert found.p_value == pytest.approx(expected.pvalue, abs=1e-9, rel=1e-6)
    assert found.change.interval == pytest.approx(tuple(expected.confidence_interval()))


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
    assert (found.pairs, found.change.value) == (2, pytest.approx(0.02))
    assert margin(found.change) == pytest.approx(12.706205 * 0.01)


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
    scored = deployments(variants_of(with_statistics(sweep(*trials))))
    found = [(d.feasible, d.efficiency, d.scale) for d in scored]
    assert found == [(False, 100, 100), (True, 75, 25), (True, 0, 0)]
    assert deployments(variants_of(with_statistics(sweep(trials[0]))))[0].efficiency is None


@pytest.mark.parametrize("right", [0, 150, 198, 200])
def test_one_run_on_distinct_images_has_wilsons_interval(tallied, right):
    found = figure(tallied({"a": [np.arange(200) < right]}))
    expected = stats.binomtest(right, 200).proportion_ci(method="wilson")
    assert found.interval == pytest.approx(tuple(expected), abs=0.005)


@pytest.mark.parametrize("images", [300, 6000])
def test_copies_of_images_and_of_runs_add_no_certainty(tallied, images):
    right = np.random.default_rng(0).random(images) < 0.7
    expected = pytest.approx(1.96 * stats.sem(right), rel=0.08)
    assert margin(figure(tallied({"a": [right] * 5}))) == expected
    copied = tallied({"a": [np.tile(right, 4)]}, groups=np.tile(np.arange(images), 4))
    assert margin(figure(copied)) == expected


def test_folds_pool_by_image_and_a_missing_run_counts_as_its_folds_mean(tallied):
    groups, scores = np.array([0, 0, 0, 1]), {"a": [[1, 1, 1, 0], [1, 0, 0, 1]]}
    assert figure(tallied(scores, groups=groups, folds=2)).value == pytest.approx(5 / 8)
    partial = tallied(scores, groups=groups, folds=2, without=[("a", 1, 0)])
    assert figure(partial).value == pytest.approx(3.5 / 4)


def test_pairing_by_image_matches_a_paired_t_test_and_honours_a_loss(tallied):
    rng = np.random.default_rng(0)
    errors = rng.gamma(4, 10, 300)
    fewer = errors - rng.normal(0.5, 1, 300)
    results = tallied({"a": [errors] * 2, "b": [fewer] * 2}, metric="mae", losses=["mae"])
    (found,) = results.statistics.differences
    expected = stats.ttest_rel(fewer, errors).confidence_interval()
    assert found.change.interval == pytest.approx(tuple(expected), abs=0.01)
    assert found.detectable == pytest.approx(2.8 * stats.sem(fewer - errors), rel=0.08)
    assert margin(figure(results, metric="mae")) > 10 * margin(found.change)
    assert (found.verdict, best(variants_of(results))[0].name) == ("better", "b")


def test_one_run_or_the_same_answers_decide_nothing(tallied):
    right = np.arange(100)
    results = tallied({"a": [right < 60], "same": [right < 60], "b": [right < 80]})
    same, better = results.statistics.differences
    assert (same.verdict, better.verdict) == ("equal in every pair", "better in one run")
    assert margin(same.change) == pytest.approx(0.02, abs=0.001)


@pytest.mark.parametrize(("seeds", "folds"), [(2, 1), (1, 4)])
def test_coverage_and_false_alarms_where_runs_differ_more_than_images(tallied, seeds, folds):
    """An image is right where a sum of normal effects is positive, so the truth is known."""
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(200), 2)
    truth, covered, alarms = stats.norm.cdf(0.8 / np.sqrt(1 + 0.25 + 0.16)), [], []
    for _ in range(100):
        effects = rng.normal(0.8, 1, 200) + rng.normal(0, 0.5, (4, seeds, 200))
        effects += rng.normal(0, 0.4, (4, seeds, folds))[..., np.arange(200) % folds]
        scores = dict(zip("abcd", effects[..., groups] > 0, strict=True))
        found = tallied(scores, groups=groups, folds=folds).statistics
        intervals = [figures["top1"].interval for figures in found.figures.values()]
        covered += [low < truth < high for low, high in intervals]
        alarms.append(any(d.verdict != "within noise" for d in found.differences))
    assert 0.93 <= np.mean(covered) <= 0.99
    assert np.mean(alarms) <= 0.07


@pytest.mark.parametrize("seeds", [3, 5])
def test_the_detectable_difference_has_the_power_of_a_t_test(sweep, seeds):
    ours = 0.7 + 0.02 * np.random.default_rng(0).normal(size=seeds)
    (found,) = against_first(sweep(scores={"reference": [0.7] * seeds, "ours": ours}))
    critical = stats.t.ppf(0.975, seeds - 1)
    power = stats.nct.sf(critical, seeds - 1, found.detectable / stats.sem(ours))
    assert power == pytest.approx(0.8, abs=0.01)


def test_stable_variants_do_not_vouch_for_an_unstable_one(tallied):
    rng = np.random.default_rng(0)
    hardness = rng.normal(size=1000)

    def right(accuracy):
        return 0.9 * hardness + 0.19**0.5 * rng.normal(size=1000) < stats.norm.ppf(accuracy)

    scores = {f"stable{i}": [right(0.6), right(0.6)] for i in range(7)}
    # Seeds that lie 8 points apart cannot show a gain of 24, but seeds that agree can.
    scores |= {"unstable": [right(0.8), right(0.88)], "good": [right(0.84), right(0.84)]}
    verdicts = {d.name: d.verdict for d in tallied(scores).statistics.differences}
    assert (verdicts["unstable"], verdicts["good"]) == ("within noise", "better")


def test_one_seed_per_fold_is_pooled_and_paired_like_any_folds(tallied):
    a, b = np.random.default_rng(0).random((2, 300)) < 0.7
    off_diagonal = [(n, s, f) for n in "ab" for s in range(3) for f in range(3) if s != f]
    diagonal = tallied({"a": [a] * 3, "b": [b] * 3}, folds=3, without=off_diagonal).statistics
    one_seed = tallied({"a": [a], "b": [b]}, folds=3).statistics
    assert diagonal.figures["b"]["top1"].value == pytest.approx(b.mean())
    assert diagonal.differences[0].pairs == 3
    expected = pytest.approx(one_seed.differences[0].change.interval)
    assert diagonal.differences[0].change.interval == expected
