"""`rotate_folds` runs each sampled point on one fold, and confirms the best few on all."""

import threading
from collections import Counter

import numpy as np
import pytest

import pvjax
from pvjax.errors import InputError
from pvjax.report.results import Results, TrialResult
from pvjax.report.settings import value_of
from pvjax.sweep.confirmation import FINALISTS, finalists
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.plan import one_of_each, plan
from pvjax.sweep.sweep import Sweep
from pvjax.train.trainer import Stopped

pytestmark = pytest.mark.usefixtures("no_plots")


def planned(experiment, scale="quick", **overrides):
    sweep = Sweep(load_experiment(experiment, scale), scale, overrides)
    return plan(sweep.experiment, sweep.overrides)


@pytest.fixture
def rotated(tiny):
    return {
        "extends": str(tiny),
        "variants": {},
        "data.folds": 3,
        "train.epochs": 2,
        "run": {"keep": "best", "stack": 1},
        "rotate_folds": True,
        "samples": 6,
        "space": {"train.learning_rate": {"min": 1e-5, "max": 0.1, "log": True}},
    }


def test_the_shipped_landscape_spreads_its_points_evenly_over_the_folds():
    trials = planned("fusion_landscape", "medium")
    assert len(trials) == 128 and 128 + FINALISTS * 4 <= 640 / 4
    assert set(Counter(trial.fold for trial in trials).values()) == {25, 26}

    # The folds explain under 2% of the variance of any setting. At random, they would explain 3%.
    folds = np.eye(5)[[trial.fold for trial in trials]]
    for key in load_experiment("fusion_landscape", "medium").space:
        x = np.log([value_of(trial, key) for trial in trials])
        fitted = folds @ np.linalg.lstsq(folds, x, rcond=None)[0]
        assert fitted.var() / x.var() < 0.02, key


def test_the_full_design_has_the_same_points_and_more_samples_move_none(rotated):
    few = planned(rotated)
    assert planned(rotated | {"samples": 16})[:6] == few
    full = planned(rotated, rotate_folds=False)
    assert len(full) == 18 and all(trial in full for trial in few)


def test_the_variants_and_seeds_of_a_point_share_its_fold(rotated):
    more = {"variants": {"a": {}, "b": {"train.ema": 0}}, "tune": {"train.weight_decay": [0, 0.1]}}
    trials = planned(rotated | more | {"seeds": 2})
    assert len(trials) == 6 * 8
    assert len({(trial.name.split(",")[1], trial.fold) for trial in trials}) == 6


def test_only_a_shipped_rotation_gives_way_to_one_fold_or_one_split(rotated):
    assert {trial.fold for trial in planned("fusion_landscape", **{"data.fold": 2})} == {2}
    assert {t.fold for t in planned("fusion_landscape", **{"data.test_fraction": 0.2})} == {None}
    with pytest.raises(InputError, match=r"rotate_folds needs data\.folds, and no data\.fold"):
        planned(rotated | {"data.fold": 1})
    with pytest.raises(InputError, match=r"rotate_folds needs \[space\]"):
        planned("fusion_ratio", rotate_folds=True)
    with pytest.raises(InputError, match="cannot go with ensembles"):
        planned(rotated | {"ensembles": {"both": ["p000", "p001"]}})


def test_finalists_stand_out_in_their_fold_and_stopped_points_show_how_easy_it_is():
    scores_by_fold = [
        {"best": 0.90, "second": 0.898, "a": 0.5, "b": 0.5, "c": 0.5},
        {"third": 0.80, "fourth": 0.74, "d": 0.5, "e": 0.5, "f": 0.5},
        {"on_easy_fold": 0.95, "fifth": 0.94, "g": 0.9, "h": 0.9, "i": 0.9},
    ]
    common = {"seed": 0, "model": "m", "params": 0, "gmacs": 0, "settings": {"data": {"folds": 3}}}
    trials = []
    for fold, scores in enumerate(scores_by_fold):
        for name, top1 in scores.items():
            status = "stopped" if len(name) == 1 else "done"
            fields = common | {"fold": fold, "status": status, "validation": {"top1": top1}}
            trials.append(TrialResult(name=name, dir=name, **fields))
    rotation = {trial.name: trial.fold for trial in trials}
    results = Results(experiment="x", dataset="d", rotation=rotation, trials=trials, reference="a")
    assert finalists(results) == ["best", "second", "third", "a"]


def test_the_best_points_are_confirmed_also_after_a_stop(rotated, tmp_path):
    own_fold = {trial.name: trial.fold for trial in planned(rotated)}

    # The first shard cannot confirm anything, and writes no model of an unconfirmed point.
    def opened(shard):
        return Sweep(load_experiment(rotated, "quick"), "quick", shard=shard).open(str(tmp_path))

    first = opened("0/2")
    first.train(threading.Event())
    assert len(first.report().planned) == 6 and not list(tmp_path.glob("*/model.*"))
    assert "none is called the best" in (tmp_path / "results.md").read_text()

    # The second one begins to, and is stopped.
    stop = threading.Event()

    def stop_in_second_stage(trial, step, metrics):
        if trial.fold != own_fold[trial.name]:
            stop.set()

    with pytest.raises(Stopped):
        opened("1/2").train(stop, callbacks=[stop_in_second_stage])

    results = pvjax.run(rotated, workdir=tmp_path)
    runs = Counter(trial.name for trial in results.trials if trial.status == "done")
    assert sorted(runs.values()) == [1, 1, 1, 3, 3, 3] and not results.pending
    confirmed = {name for name in runs if runs[name] == 3}

    # With two points in each fold, the finalists are those that are not behind in theirs.
    score = {t.name: t.validation["top1"] for t in results.trials if t.fold == own_fold[t.name]}
    for name in confirmed:
        assert score[name] == max(score[p] for p in score if own_fold[p] == own_fold[name])
    [selection] = results.statistics.selections
    assert set(selection.best) <= confirmed and set(selection.chosen) <= confirmed
    with_models = Counter(path.parent.name[:4] for path in tmp_path.glob("*/model.*"))
    assert with_models == dict.fromkeys(selection.best, 3)

    # Nothing trains again, and the stored plan starts over with the same rotation.
    calls = []
    again = pvjax.run(rotated, workdir=tmp_path, callbacks=[lambda *call: calls.append(call)])
    assert again.trials == results.trials and not calls
    assert {t.name: t.fold for t in planned(str(tmp_path))} == own_fold


def test_a_workdir_with_the_full_design_goes_on_with_it(rotated, tmp_path, capsys):
    pvjax.run(rotated, workdir=tmp_path, overrides={"rotate_folds": False}, only="p000_seed0_fold0")
    launch = Sweep(load_experiment(rotated, "quick"), "quick").open(str(tmp_path))
    launch.running.close()
    assert len(launch.chosen) == 18 and not launch.workdir.manifest().rotation
    assert "begun with every point on all folds" in " ".join(capsys.readouterr().err.split())


@pytest.mark.slow
def test_halving_cuts_each_fold_on_its_own_before_the_best_are_confirmed(rotated, tmp_path):
    experiment = rotated | {"samples": 12, "train.epochs": 3}
    results = pvjax.run(experiment, workdir=tmp_path, halving=True)
    own_runs = [trial for trial in results.trials if trial.fold == results.rotation[trial.name]]
    survivors = Counter(trial.fold for trial in own_runs if trial.status == "done")
    assert len(survivors) == 3 and min(survivors.values()) >= 2
    assert any(trial.status == "stopped" for trial in own_runs)
    assert len(results.trials) == len(one_of_each(planned(experiment))) + FINALISTS * 2
