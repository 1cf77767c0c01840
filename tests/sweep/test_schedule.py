"""Which trials train together, and how a runner treats an accelerator."""

import json
import threading
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import pvjax
from pvjax.cli import main
from pvjax.errors import InputError
from pvjax.sweep import autotune, runner
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.plan import plan
from pvjax.sweep.schedule import schedule, trials_that_fit
from pvjax.train.program import Program
from pvjax.train.trainer import Stopped

DECAYS = {"train.weight_decay": [0.0, 0.5, 1.0]}


def planned(experiment, devices=None, **options):
    trials = plan(load_experiment(experiment, "quick"), {})
    return schedule(trials, trials, devices or tuple(jax.devices()), **options)


def gpus(count):
    return tuple(SimpleNamespace(platform="gpu", process_index=0, id=i) for i in range(count))


def sizes(schedule):
    return [len(stack.trials) for stack in schedule.stacks]


def test_a_cpu_stacks_tiny_trials_of_one_seed_and_fold_evenly(tiny):
    grid = {"train.weight_decay": [i / 10 for i in range(6)]}
    found = planned({"extends": tiny, "grid": grid, "seeds": 2, "data.folds": 2, "run.workers": 2})
    assert sizes(found) == [6] * 4
    assert all(len({(t.config.seed, t.fold) for t in s.trials}) == 1 for s in found.stacks)


def test_a_cpu_stacks_a_larger_model_only_if_it_has_frozen_layers():
    experiment = {"extends": "recipes/ctfnet", "model.name": "ctfnet_mini", "seeds": 1}
    experiment |= {"data.max_side": 80, "run.workers": 2}
    experiment["grid"] = DECAYS | {"train.momentum": [0.9, 0.8]}
    found = planned(experiment)
    assert sizes(found) == [1] * 6
    assert found.stacks[0].family != found.stacks[1].family, "the workers compile side by side"
    assert sizes(planned(experiment | {"model.freeze": ["embedding"]})) == [3, 3]


def test_an_accelerator_stacks_seeds_and_folds_by_its_memory(tiny):
    experiment = {"extends": tiny, "grid": DECAYS, "seeds": 4, "data.folds": 5}
    assert sizes(planned(experiment, gpus(1), device_bytes=16e9)) == [60]
    few = planned(experiment | {"train.batch_size": 4096}, gpus(1), device_bytes=8e9)
    assert 1 < len(few.stacks) < 30 and sum(sizes(few)) == 60
    assert {stack.usual_size for stack in few.stacks} == {max(sizes(few))}


def test_a_tpu_takes_fewer_trials_than_a_gpu_with_the_same_memory():
    gpu, tpu = (SimpleNamespace(platform=name) for name in ("gpu", "tpu"))
    assert trials_that_fit(0.1, gpu, 16e9) > trials_that_fit(0.1, tpu, 16e9) > 1


def test_a_small_model_is_split_over_devices_only_on_request(tiny):
    def layout(**run):
        found = planned({"extends": tiny, "seeds": 3, "run": run}, gpus(8), device_bytes=16e9)
        layout = found.stacks[0].layout(found.workers[0])
        return len(layout.devices), layout.devices_per_trial

    assert layout() == (3, 1)
    assert layout(devices_per_trial=2) == (6, 2)
    with pytest.raises(InputError, match="Use 1 or 2 or 4 or 8"):
        layout(devices_per_trial=3)


def test_a_way_of_batching_that_nothing_uses_is_named(tiny, capsys):
    planned({"extends": tiny, "run.batching": "vmap"})
    assert "run.batching = vmap has no effect" in capsys.readouterr().err


@pytest.fixture
def sweep(tiny):
    return {"extends": tiny, "grid": DECAYS, "train.epochs": 2, "run.workers": 1}


@pytest.fixture
def as_accelerator(monkeypatch):
    """The CPU passes for an accelerator wherever the host decides something by that."""
    for module in ("sweep.runner", "sweep.autotune", "sweep.schedule", "train.program"):
        monkeypatch.setattr(f"pvjax.{module}.is_accelerator", lambda device: True)


def losses_of(results):
    assert {trial.status for trial in results.trials} == {"done"}
    return [trial.metrics["nll"] for trial in results.trials]


def test_a_stack_that_runs_out_of_memory_goes_on_in_halves(sweep, tmp_path, monkeypatch, capsys):
    expected, step = losses_of(pvjax.run(sweep, workdir=tmp_path / "whole")), Program.step

    def step_in_little_memory(program, state, inputs):
        if len(program.partitioner.slots) > 1 and int(state.step[0]) == 3:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return step(program, state, inputs)

    monkeypatch.setattr(Program, "step", step_in_little_memory)
    halved = pvjax.run(sweep | {"run.checkpoint_seconds": 0}, workdir=tmp_path / "halved")
    np.testing.assert_allclose(losses_of(halved), expected, atol=1e-3)
    said = capsys.readouterr().err
    assert "stacks of 2" in said and "stacks of 1" in said and said.count("resumes at step 3") == 5


def test_a_stack_resumes_although_its_first_trial_has_diverged(sweep, tmp_path, monkeypatch):
    sweep = sweep | {"grid": {"train.weight_decay": [1e30, 0.0, 0.5]}, "train.monitor": "nll"}
    train = runner.train

    def stopped_after_training(*args):
        train(*args)
        raise Stopped

    with monkeypatch.context() as patch, pytest.raises((Stopped, KeyboardInterrupt)):
        patch.setattr(runner, "train", stopped_after_training)
        pvjax.run(sweep, workdir=tmp_path)
    results = pvjax.run(sweep, workdir=tmp_path)
    assert [trial.status for trial in results.trials] == ["diverged", "done", "done"]


def test_a_compilation_that_failed_is_tried_again(sweep, tmp_path, monkeypatch):
    def fail(program):
        raise RuntimeError("the device is busy")

    monkeypatch.setattr("pvjax.train.program._recent_executables", {})
    with monkeypatch.context() as patch:
        patch.setattr(Program, "_compile_init", fail)
        assert {trial.status for trial in pvjax.run(sweep, workdir=tmp_path).trials} == {"failed"}
    assert {trial.status for trial in pvjax.run(sweep, workdir=tmp_path).trials} == {"done"}


def test_a_failing_callback_ends_its_own_trial_which_resumes_later(sweep, tmp_path):
    def fussy(trial, step, metrics):
        if trial.config.train.weight_decay == 0.5 and "val_top1" in metrics:
            raise RuntimeError("no")

    sweep = sweep | {"run.checkpoint_seconds": 0}
    results = pvjax.run(sweep, workdir=tmp_path / "a", callbacks=[fussy])
    assert [trial.status for trial in results.trials] == ["done", "failed", "done"]
    again, clean = (pvjax.run(sweep, workdir=tmp_path / name) for name in "ab")
    np.testing.assert_allclose(losses_of(again), losses_of(clean), atol=1e-3)
    assert [len(trial.history) for trial in again.trials] == [2, 2, 2]


@pytest.mark.usefixtures("as_accelerator")
def test_the_faster_way_is_timed_once_and_kept(sweep, tmp_path, monkeypatch):
    timed, used, time_steps, train = [], [], autotune.time_steps, runner.train
    seconds = {"vmap": 1e-6, "loop": 5.0}

    def timing(program, tasks):
        timed.append(program.batching)
        real = time_steps(program, tasks)
        return type(real)(real.compile_seconds, seconds[program.batching], real.first_metrics)

    def launch(workdir, cache="cache", **more):
        timed.clear()
        monkeypatch.setattr(autotune, "cache_dir", lambda: tmp_path / cache)
        losses_of(pvjax.run(sweep | more, workdir=tmp_path / workdir))
        return timed, used[-1]

    monkeypatch.setattr(autotune, "time_steps", timing)
    monkeypatch.setattr(runner, "train", lambda *a: used.append(a[2].batching) or train(*a))
    assert launch("short") == (["vmap"], "vmap"), "a second compilation would not pay"
    seconds["vmap"] = 50.0
    assert launch("long") == (["vmap", "loop"], "loop")
    assert launch("cached") == ([], "loop")
    assert launch("short", seeds=2) == ([], "vmap"), "the workdir's choice comes first"
    assert launch("long", cache="empty", seeds=2) == ([], "loop")
    assert launch("exact", cache="empty", **{"run.deterministic": True}) == ([], None)
    [choice] = json.loads((tmp_path / "long/batching.json").read_text())["choices"].values()
    assert choice["trial_steps_per_second"] == {"vmap": 3 / 50, "loop": 3 / 5}


@pytest.mark.usefixtures("as_accelerator")
def test_the_host_compiles_and_writes_while_the_device_trains(sweep, tmp_path, monkeypatch):
    """The first stack cannot end before the second compiles, nor its results before that trains."""
    compiling, training = threading.Event(), threading.Event()
    start_compiling, record_outcome = Program.start_compiling, runner.record_outcome

    def noted(program):
        if program.trial_step.train.momentum == 0.8:
            compiling.set()
        start_compiling(program)

    def callback(trial, step, metrics):
        if trial.config.train.momentum == 0.8:
            training.set()
        assert compiling.wait(60)

    def late(*args):
        assert training.wait(60)
        record_outcome(*args)

    monkeypatch.setattr(Program, "start_compiling", noted)
    monkeypatch.setattr(runner, "record_outcome", late)
    sweep = sweep | {"grid": DECAYS | {"train.momentum": [0.9, 0.8]}, "run.deterministic": True}
    assert len(losses_of(pvjax.run(sweep, workdir=tmp_path, callbacks=[callback]))) == 6
    assert len(losses_of(pvjax.run(sweep, seeds=2, workdir=tmp_path))) == 12


def test_the_benchmark_checks_each_way_against_a_lone_trial(tiny, capsys, monkeypatch):
    words = ["benchmark", f"--exp={tiny}", "--trials=3", "--format=json"]
    assert main(words) == 0
    rows = json.loads(capsys.readouterr().out)
    assert [(row["batching"], row["trials"]) for row in rows] == [
        ("alone", 1),
        ("vmap", 3),
        ("loop", 3),
    ]
    assert all(row["max_difference"] < 1e-3 and 0 < row["fraction_of_peak"] < 1 for row in rows)

    step = Program.step

    def with_trials_mixed_up(program, state, inputs):
        mixed = {name: x[::-1] for name, x in inputs.hyperparameters.items()}
        return step(program, state, inputs._replace(hyperparameters=mixed))

    monkeypatch.setattr(Program, "step", with_trials_mixed_up)
    assert main(words) == 1
    assert "differ from lone ones" in capsys.readouterr().err
