"""`pvjax.Prune` stops one trial of a stack, and Optuna drives a search with it."""

import runpy
import threading
from pathlib import Path

import pytest

import pvjax
from pvjax.errors import InputError
from pvjax.sweep import runner
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.sweep import Sweep
from pvjax.train.trainer import Stopped

pytestmark = pytest.mark.usefixtures("no_plots")


def stack_of_three(tiny, batching="loop"):
    rates = {"a": 0.03, "b": 0.02, "c": 0.01}
    return {
        "extends": str(tiny),
        "variants": {name: {"train.learning_rate": rate} for name, rate in rates.items()},
        "train.epochs": 3,
        "run": {"stack": 3, "log_every": 1, "batching": batching},
    }


def prune_a_at_once_and_b_at_epoch_two(trial, step, metrics):
    if trial.name == "a" or (trial.name == "b" and metrics.get("epoch") == 2):
        raise pvjax.Prune


@pytest.mark.parametrize("batching", ["loop", pytest.param("vmap", marks=pytest.mark.slow)])
def test_a_pruned_trial_stays_stopped_and_its_neighbour_is_unharmed(tiny, tmp_path, batching):
    experiment = stack_of_three(tiny, batching)
    whole = pvjax.run(experiment, workdir=tmp_path / "whole").trials
    callbacks = [prune_a_at_once_and_b_at_epoch_two]
    results = pvjax.run(experiment, workdir=tmp_path / "pruned", callbacks=callbacks)
    a, b, c = results.trials
    assert [trial.status for trial in results.trials] == ["stopped", "stopped", "done"]
    assert (a.history, b.history) == ([], whole[1].history[:2]) and not b.metrics
    assert (c.history, c.metrics) == (whole[2].history, whole[2].metrics)
    assert "b, seed 0: stopped by a callback" in str(results)

    assert pvjax.run(experiment, workdir=tmp_path / "pruned").trials == results.trials
    with pytest.raises(InputError, match="A callback pruned it"):
        pvjax.load(tmp_path / "pruned" / b.dir)


def test_pruning_outlives_an_interrupt_of_the_stack(tiny, tmp_path):
    experiment, stop = stack_of_three(tiny), threading.Event()

    def prune_and_stop(trial, step, metrics):
        if trial.name == "b" and metrics.get("epoch") == 1:
            stop.set()
            raise pvjax.Prune

    launch = Sweep(load_experiment(experiment, "quick"), "quick").open(str(tmp_path))
    with pytest.raises(Stopped):
        launch.train(stop, callbacks=[prune_and_stop])
    ends = [(t.status, len(t.history)) for t in pvjax.run(experiment, workdir=tmp_path).trials]
    assert ends == [("done", 3), ("stopped", 1), ("done", 3)]


def test_the_optuna_example_trains_a_stack_per_batch_and_resumes(tiny, tmp_path, monkeypatch):
    pytest.importorskip("optuna")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/optuna_search.py"))
    stack_sizes, train = [], runner.train

    def counting_train(tasks, *arguments):
        stack_sizes.append(len(tasks))
        return train(tasks, *arguments)

    monkeypatch.setattr(runner, "train", counting_train)
    base = {"extends": str(tiny), "train.epochs": 3, "run.log_every": 1}
    study = example["search"](base, batches=3, size=3, folder=tmp_path)
    assert stack_sizes == [3, 3, 3]
    assert {trial.state.name for trial in study.trials} == {"COMPLETE", "PRUNED"}

    again = example["search"](base, batches=3, size=3, folder=tmp_path)
    assert stack_sizes == [3, 3, 3]
    for first, second in zip(study.trials, again.trials, strict=True):
        assert (first.params, first.state, first.value) == (
            second.params,
            second.state,
            second.value,
        )
