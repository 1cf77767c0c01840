"""Which variant is called the best, what its test result is, and whose weights may go."""

import numpy as np
import pytest

from pvjax.report.documents import markdown_document
from pvjax.report.outline import outline
from pvjax.report.outranked import outranked_trials
from pvjax.report.statistics import with_statistics
from pvjax.report.variants import best, variants_of
from pvjax.report.write import trial_rows


def names_of_best(results):
    return [variant.name for variant in best(variants_of(results))]


def outranked_names(results):
    folders = outranked_trials(results)
    return {trial.name for trial in results.planned if trial.dir in folders}


def test_lucky_survivors_do_not_beat_a_complete_variant(sweep, trial):
    fragile = [trial("fragile", 0, 0.99), trial("fragile", 1, 0, status="diverged")]
    results = sweep(*fragile, scores={"sound": [0.6, 0.6]})
    assert names_of_best(results) == ["sound"]
    assert outranked_names(results) == {"fragile"}
    text = markdown_document(outline(results))
    assert "On validation, fragile scores higher but lacks more runs." in text
    assert "Some runs of fragile diverged or failed." in text


def test_without_a_complete_variant_the_verdict_says_so_and_all_weights_stay(sweep, trial):
    diverged = [trial(name, 1, 0, status="diverged") for name in "ab"]
    results = sweep(*diverged, scores={"a": [0.9], "b": [0.5]})
    assert "Best by validation: a (only 1 of 2 runs)" in markdown_document(outline(results))
    assert outranked_names(results) == set()


def test_a_nan_on_validation_is_a_missing_run(sweep, trial):
    results = sweep(trial("a", 1, 0.9, val=float("nan")), scores={"a": [0.9], "b": [0.5, 0.5]})
    assert names_of_best(results) == ["b"]


@pytest.mark.parametrize("status", ["pending", "failed", "stopped"])
def test_ties_the_reference_and_unfinished_variants_keep_their_weights(sweep, trial, status):
    scores = {"first": [0.8, 0.6], "tied": [0.7, 0.7], "reference": [0.1, 0.1], "poor": [0.5, 0.5]}
    unfinished = [trial("open", 0, 0.2), trial("open", 1, 0, status=status)]
    results = sweep(*unfinished, scores=scores, reference="reference")
    assert names_of_best(results) == ["first", "tied"]
    assert outranked_names(results) == {"poor"}


def test_a_stopped_candidate_does_not_keep_its_siblings_from_being_judged(sweep, trial):
    scores = {"a,1": 0.9, "a,2": 0.8, "reference,1": 0.3, "reference,2": 0.4}
    trials = [trial(name, 0, top1, variant=name[:-2]) for name, top1 in scores.items()]
    trials.append(trial("a,3", 0, 0.99, variant="a", status="stopped"))
    assert outranked_names(sweep(*trials, reference="reference")) == {"a,2", "reference,1"}


def test_the_plan_is_counted_and_not_only_what_has_ended(sweep, trial):
    runs = [("a", 2), ("b", 1), ("b", 2), ("c", 0), ("c", 1), ("c", 2)]
    pending = [trial(name, seed, 0, status="pending", data=None) for name, seed in runs]
    results = sweep(scores={"a": [0.7, 0.8], "b": [0.6]}, pending=pending, reference="a")
    text = markdown_document(outline(results))
    for expected in ("3 of 9 trials done, 6 pending.", "| a | 2 of 3 |", "| c | 0 of 3 |"):
        assert expected in text
    assert "Best by validation so far: a" in text and "- c: 3 runs pending" in text
    assert len(trial_rows(results)) == 3


@pytest.fixture
def on_two_folds(trial):
    """`a` leads over both folds, but fold 1 prefers `b`. Pairs are validation and test."""

    def build(**fields):
        scores = {"a": [(0.9, 0.8), (0.6, 0.9)], "b": [(0.5, 0.1), (0.7, 0.4)]}
        trials = []
        for name, folds in scores.items():
            for fold, (val, test) in enumerate(folds):
                trials.append(trial(name, 0, test, val=val, fold=fold, **fields))
        return trials

    return build


def test_the_best_variant_is_tested_by_choosing_within_each_fold(sweep, on_two_folds):
    results = with_statistics(sweep(*on_two_folds()))
    (leader,) = best(variants_of(results))
    assert (leader.name, leader.test["top1"].value) == ("a", pytest.approx((0.8 + 0.4) / 2))
    assert results.statistics.figures["a"]["top1"].value == pytest.approx(0.85)
    text = markdown_document(outline(results))
    assert "within each fold gives 60.0" in text and "a in 1 fold, b in 1 fold" in text
    assert "row is optimistic" in text


def test_each_fold_tunes_for_itself(sweep, on_two_folds):
    results = with_statistics(sweep(*on_two_folds(variant="v"), tune=["train.learning_rate"]))
    assert results.statistics.figures["v"]["top1"].value == pytest.approx((0.8 + 0.4) / 2)
    flags = [(row["chosen"], row["tested"]) for row in trial_rows(results)]
    assert flags == [(True, True), (True, False), (False, False), (False, True)]


def test_a_tie_within_a_fold_is_not_broken_by_the_other_folds(sweep, on_two_folds):
    a0, a1, b0, b1 = on_two_folds()
    b1.validation = a1.validation
    results = with_statistics(sweep(b0, b1, a0, a1))
    (selection,) = results.statistics.selections
    assert (selection.chosen, selection.tied_folds) == (["a", "b"], 1)
    assert "In 1 fold, validation was tied" in markdown_document(outline(results))


def test_the_winner_among_equal_variants_is_not_flattered(sweep, trial):
    """Each fold validates on the images that the next one tests, as cross-validation does."""
    rng, own_rows, nested = np.random.default_rng(0), [], []
    for _ in range(30):
        trials = []
        for name, on_images in enumerate(rng.normal(0.5, 0.05, (8, 3))):
            for fold in range(3):
                val = on_images[(fold + 1) % 3]
                metrics = {"top1": on_images[fold]}
                trials.append(trial(str(name), 0, 0, val=val, fold=fold, metrics=metrics))
        results = with_statistics(sweep(*trials))
        leader = best(variants_of(results))[0]
        nested.append(leader.test["top1"].value)
        own_rows.append(results.statistics.figures[leader.name]["top1"].value)
    assert np.mean(own_rows) > 0.53
    assert np.mean(nested) == pytest.approx(0.5, abs=0.015)


def test_each_data_set_has_its_own_best_and_its_own_pending_trials(sweep, trial):
    trials = []
    for source, scores in {"east": (0.9, 0.8), "west": (0.2, 0.3)}.items():
        for name, top1 in zip("ab", scores, strict=True):
            settings = {"data": {"source": source}, "model": {"name": name}}
            trials.append(trial(f"{name},source={source}", 0, top1, settings=settings))
            trials[-1].data.name = trials[-1].data.fingerprint = source
    late = trial("c,source=west", 0, 0, status="pending", data=None, settings=settings)
    results = sweep(*trials, pending=[late], reference="a,source=east")
    _, east, west = outline(results)
    assert east.verdict[0].startswith("Best by validation: a,source=east")
    assert west.verdict[0].startswith("Best by validation so far: b,source=west")
    assert west.results.reference == "a,source=west"
    assert outranked_names(results) == {"b,source=east"}  # Each keeps its reference.


@pytest.mark.parametrize(
    ("status", "scores", "is_unsettled"),
    [
        ("failed", [0.9, 0.9], True),
        ("pending", [0.9, 0.9], True),
        ("failed", [], True),
        ("failed", [0.1, 0.1], False),
        ("diverged", [0.9, 0.9], False),
    ],
)
def test_a_candidate_that_may_yet_win_unsettles_the_tuning(
    sweep, trial, status, scores, is_unsettled
):
    rows = {("ref", 1): [0.3, 0.31, 0.3], ("ref", 2): scores, ("new", 2): [0.6, 0.6, 0.62]}
    rows["ref", 3] = [0.2, 0.2, 0.2]
    trials = []
    for (name, rate), row in rows.items():
        fields = {"variant": name, "settings": {"train": {"learning_rate": rate}}}
        for seed in range(3):
            top1, ended = (row[seed], "done") if seed < len(row) else (0, status)
            trials.append(trial(f"{name},{rate}", seed, top1, status=ended, **fields))
    results = sweep(*trials, reference="ref", tune=["train.learning_rate"])

    for view in ("terminal", "whole"):
        text = markdown_document(outline(results, view))
        assert ("Against ref, new is better." in text) != is_unsettled
        assert ("widen the range" in text) != is_unsettled
        assert ("new is provisionally better. Tuning is unsettled" in text) == is_unsettled
        assert ("], tuning unsettled" in text) == is_unsettled
    assert ("ref,3" in outranked_names(results)) != is_unsettled


def test_a_variant_that_every_fold_chooses_has_one_interval(tallied):
    chances = {"poor": 0.3, "good": [[0.6], [0.9]]}
    rng = np.random.default_rng(0)
    scores = {name: rng.random((2, 150)) < chance for name, chance in chances.items()}
    statistics = tallied(scores, folds=3).statistics
    assert statistics.selections[0].figures == statistics.figures["good"]


@pytest.mark.parametrize(("second", "is_advised"), [(0.5, False), (0.4, True)])
def test_a_tie_is_no_reason_to_widen_the_range(sweep, trial, second, is_advised):
    trials = []
    for rate, top1 in ((1, 0.5), (2, second)):
        settings = {"train": {"learning_rate": rate}}
        trials.append(trial(f"a,{rate}", 0, top1, variant="a", settings=settings))
    text = markdown_document(outline(sweep(*trials, tune=["train.learning_rate"]), "whole"))
    assert ("widen the range" in text) == is_advised
