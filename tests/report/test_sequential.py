"""The group-sequential test of `--until`, on simulated results."""

import numpy as np
import pytest
from scipy import stats

from pvjax.report.notebook import NotebookResults
from pvjax.report.results import Results, StoppingRule
from pvjax.report.statistics import with_statistics
from pvjax.report.stats.sequential import looks_until, nominal_levels
from pvjax.tasks.group_sums import SampleSums, blocks_of, by_block


def test_the_bounds_are_those_published_for_five_equal_looks():
    """Lan and DeMets's bounds of the Pocock kind, for a two-sided α of 0.05."""
    bounds = stats.norm.isf(np.array(nominal_levels((1, 2, 3, 4, 5), 0.05)) / 2)
    assert bounds == pytest.approx([2.438, 2.427, 2.410, 2.397, 2.386], abs=0.001)


@pytest.mark.parametrize("image_ratio", [0, 1, 16])
def test_means_over_seeds_cross_the_bounds_of_unequal_looks_with_alpha(image_ratio):
    rng, looks = np.random.default_rng(0), np.array(looks_until(32))
    means = rng.normal(size=(100_000, 32)).cumsum(1)[:, looks - 1] / looks
    means += (image_ratio / 32) ** 0.5 * rng.normal(size=(100_000, 1))
    bounds = stats.norm.isf(np.array(nominal_levels(looks_until(32), 0.05, image_ratio)) / 2)
    crosses = np.any(abs(means) > bounds * (image_ratio / 32 + 1 / looks) ** 0.5, axis=1)
    assert crosses.mean() == pytest.approx(0.05, abs=0.002)


def test_the_looks_rise_to_the_maximum():
    assert [looks_until(n) for n in (2, 3, 16)] == [(2,), (3,), (3, 4, 6, 8, 11, 16)]
    for most in range(2, 200):
        looks = looks_until(most)
        assert list(looks) == sorted(set(looks)) and looks[-1] == most


@pytest.fixture
def compared(trial):
    """Report on variants, each given as whether each seed got each image right."""

    def build(is_right, margin=2.0, max_seeds=16, statuses=None):
        trials, sums = [], {}
        for name, seeds in is_right.items():
            for seed, row in enumerate(seeds.astype(float)):
                status = (statuses or {}).get((name, seed), "done")
                trials.append(trial(name, seed, 0, metrics={"top1": row.mean()}, status=status))
                blocks = blocks_of(np.arange(len(row)))
                sums[trials[-1].dir] = {"top1": by_block(SampleSums.of_mean(row), blocks)}
        results = Results(
            experiment="x",
            dataset="elpv",
            reference="base",
            until=StoppingRule(margin=margin, max_seeds=max_seeds),
            trials=[run for run in trials if run.status != "pending"],
            pending=[run for run in trials if run.status == "pending"],
        )
        return NotebookResults(**dict(with_statistics(results, lambda run: sums[run.dir])))

    return build


def runs(accuracy, seeds, draw, images=1500):
    """All variants find the same images hard, and `draw` seeds the luck of their runs."""
    hardness = np.random.default_rng(0).normal(size=images)
    luck = np.random.default_rng(draw).normal(size=(seeds, images))
    return 0.96 * hardness + 0.28 * luck < stats.norm.ppf(accuracy)


def verdicts(results):
    return {d.name: (d.verdict, d.seeds) for d in results.statistics.differences}


def test_each_comparison_closes_at_its_own_look_and_stays_closed(compared):
    all_runs = {
        "base": runs(0.8, 16, 1),
        "up": runs(0.9, 16, 2),
        "down": runs(0.7, 16, 3),
        "same": runs(0.8, 16, 4),
    }
    first = compared({name: rows[:3] for name, rows in all_runs.items()}, margin=1.0)
    assert verdicts(first) == {"up": ("better", 3), "down": ("worse", 3), "same": ("undecided", 3)}

    last = compared(all_runs, margin=1.0)
    up, down, same = last.statistics.differences
    assert [up, down] == first.statistics.differences[:2]
    assert same.verdict == "equivalent" and 3 < same.seeds < 16 and same.pairs == same.seeds
    assert -0.01 < same.change.interval[0] < same.change.interval[1] < 0.01
    difference = all_runs["same"][: same.seeds].mean() - all_runs["base"][: same.seeds].mean()
    assert same.change.value == pytest.approx(difference)
    assert "same is equivalent, to within 1.0 points" in str(last)
    assert verdicts(compared(all_runs, margin=0.1))["same"][0] != "equivalent"


def test_a_small_test_set_is_given_up(compared):
    """Every seed of one variant gets 20 images right that the other gets wrong, and conversely."""
    base, other = runs(0.8, 3, 1, images=200), runs(0.8, 3, 2, images=200)
    base[:, :20], other[:, :20], base[:, 20:40], other[:, 20:40] = True, False, False, True
    results = compared({"base": base, "other": other}, margin=1.0)
    assert verdicts(results) == {"other": ("test set too small", 3)}
    assert "too small for more seeds to help" in str(results)


def test_the_best_variant_is_chosen_on_the_seeds_that_all_have(sweep):
    """The later seeds were unlucky, and only the better variant ran them."""
    scores = {"early": [0.79, 0.80, 0.81], "base": [0.80, 0.82, 0.82, 0.6, 0.6, 0.6]}
    results = sweep(scores=scores, reference="base", until=StoppingRule(margin=1, max_seeds=6))
    text = str(NotebookResults(**dict(results)))
    assert "Best by validation: base" in text and "ranked on the first 3 seeds" in text
    assert "scores higher" not in text


def test_no_look_is_taken_while_a_run_is_pending_and_one_survivor_decides_nothing(compared):
    both = {"base": runs(0.8, 3, 1), "up": runs(0.95, 3, 2)}
    assert verdicts(compared(both, statuses={("up", 2): "pending"})) == {"up": ("undecided", 0)}
    lost = {("up", 1): "diverged", ("up", 2): "diverged"}
    assert verdicts(compared(both, statuses=lost)) == {"up": ("too few seeds", 3)}
    lost["up", 0] = "diverged"
    assert verdicts(compared(both, statuses=lost)) == {"up": ("no pairs", 3)}
