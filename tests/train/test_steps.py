"""`train.steps`, which gives every trial the same number of updates."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import pvjax
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.plan import plan
from pvjax.tasks.config import TrainConfig


@given(steps=st.integers(1, 500), epochs=st.integers(1, 60))
def test_the_last_epoch_is_the_one_that_holds_the_last_step(steps, epochs):
    train = TrainConfig(steps=steps, epochs=epochs)
    length = train.fixed_steps_per_epoch
    assert (train.last_epoch - 1) * length < steps <= train.last_epoch * length
    assert train.epochs_until(1) == train.last_epoch <= epochs


def test_a_later_number_of_epochs_replaces_the_steps():
    experiment = load_experiment({"train.steps": 50}, "quick")
    assert plan(experiment, {})[0].config.train.steps == 50
    assert plan(experiment, {"train.epochs": 2})[0].config.train.steps is None


@pytest.mark.slow
def test_small_and_large_subsets_get_the_same_updates_and_validations(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("pvjax.sweep.merge.write_page", lambda *_: None)
    experiment = {
        "extends": str(tiny),
        "train.steps": 16,
        "grid": {"data.max_train": [6, 20, 40, 60]},
    }
    halved = pvjax.run(experiment, workdir=tmp_path, halving=True)
    resumed = pvjax.run(experiment, workdir=tmp_path)
    assert len(halved.trials) == len(resumed.trials) == 4
    for trial in resumed.trials:
        assert trial.status == "done"
        assert [row["step"] for row in trial.history] == [3, 6, 9, 12, 15, 16]
        assert trial.history[-1]["learning_rate"] == pytest.approx(0, abs=1e-3)
