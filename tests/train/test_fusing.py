"""Trials that share a batch, and data that stays on the device."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from etils import epath

from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.plan import plan
from pvjax.sweep.schedule import schedule
from pvjax.tasks.classify.task import Classification
from pvjax.train.fusing import fused
from pvjax.train.trainer import Control, Stopped, train


def descend(trial, x):
    def loss(weights):
        normed = jnp.tanh(x - trial["mean"])
        return jnp.square(jnp.sin(normed @ weights[0]) @ weights[1]).mean()

    value, gradients = jax.value_and_grad(loss)(trial["weights"])
    weights = [w - 0.1 * g for w, g in zip(trial["weights"], gradients, strict=True)]
    return trial | {"weights": weights}, value, 7


def test_shared_work_is_done_once_and_its_products_are_wide():
    rng, equal = np.random.default_rng(0), {"mean": True, "weights": [False, False]}
    x, weights = (
        rng.random((32, 20), "f"),
        [rng.random((3, 20, 4), "f"), rng.random((3, 4, 2), "f")],
    )
    weights[0][1] = np.nan
    trials = {"mean": np.full(3, 0.5, "f"), "weights": weights}
    ours = jax.jit(lambda trials, x: fused(descend, trials, x, equal))
    expected = jax.jit(jax.vmap(descend, (0, None)))(trials, x)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), ours(trials, x), expected
    )
    assert np.isfinite(ours(trials, x)[1]).tolist() == [True, False, True]

    outside = [(e.primitive.name, e.outvars[0].aval.size) for e in ours.trace(trials, x).jaxpr.eqns]
    assert ("tanh", 32 * 20) in outside and "sin" not in dict(outside)
    assert [size for name, size in outside if name == "dot_general"] == [3 * 32 * 4, 3 * 20 * 4]


def test_the_optimizer_runs_once_for_the_stack():
    def adagrad(trial, x):
        weights, squares = trial
        gradient = jax.grad(lambda w: jnp.sin(x @ w).sum())(weights)
        squares += gradient**2
        return [weights - gradient * jax.lax.rsqrt(squares), squares]

    rng = np.random.default_rng(0)
    x, trials = rng.random((8, 2), "f"), list(rng.random((2, 3, 2, 5), "f"))
    ours = jax.jit(lambda trials, x: fused(adagrad, trials, x, [False, False]))
    np.testing.assert_allclose(ours(trials, x), jax.vmap(adagrad, (0, None))(trials, x), atol=1e-5)
    outside = {e.primitive.name for e in ours.trace(trials, x).jaxpr.eqns}
    assert {"rsqrt", "integer_pow"} <= outside and "cos" not in outside


def test_prediction_takes_turns_after_its_wide_product():
    def predict(weights, x):
        return jnp.sin(x @ weights[0]) @ weights[1]

    x, weights = np.ones((32, 20), "f"), [np.ones((3, 20, 4), "f"), np.ones((3, 4, 2), "f")]
    traced = jax.make_jaxpr(lambda weights, x: fused(predict, weights, x, [False, False]))
    assert [e.primitive.name for e in traced(weights, x).eqns].count("dot_general") == 1


def test_a_leaf_that_trials_update_apart_is_not_shared_and_prints_are_kept():
    def drift(trial, x):
        return [trial[0] + trial[1] * x, trial[1]]

    trials, seen = [np.float32([1, 2]), np.float32([3, 4])], []
    assert fused(drift, trials, np.float32(1), [True, False])[0].tolist() == [4, 6]
    fused(lambda w, x: jax.debug.callback(seen.append, w * x) or w, trials[1], 2.0, False)
    jax.effects_barrier()
    assert seen == [6, 8]


def trained(tiny, folder, settings, stop_at=None):
    stop = threading.Event()
    control = Control(stop, lambda step, _: step == stop_at and stop.set())
    configs = [plan(load_experiment(tiny, "quick"), own)[0].config for own in settings]
    stack = {epath.Path(folder, str(i)): Classification(config) for i, config in enumerate(configs)}
    return list(train(stack, control).values())


def test_fused_trials_match_lone_ones_beside_one_that_diverges(tiny, tmp_path):
    focal = {"train.epochs": 2, "train.loss": "focal", "train.loss_options.gamma": 2.0}
    others = {
        "train.loss_options.gamma": 0.5,
        "train.weight_decay": 1,
        "train.label_smoothing": 0.3,
    }
    settings = [focal, focal | others, focal | {"train.learning_rate": 1e30}]
    *stacked, diverged = trained(tiny, tmp_path / "stack", settings)
    assert diverged.progress.diverged
    for i, outcome in enumerate(stacked):
        (alone,) = trained(tiny, tmp_path / str(i), settings[i : i + 1])
        np.testing.assert_allclose(
            outcome.predictions["test"], alone.predictions["test"], atol=1e-3
        )
    assert np.abs(stacked[0].predictions["test"] - stacked[1].predictions["test"]).max() > 0.05


@pytest.mark.parametrize("seeds", [(0, 0), (0, 1)])
def test_several_steps_a_call_take_the_same_batches_and_resume_exactly(tiny, tmp_path, seeds):
    plain = [{"seed": seed, "train.epochs": 3, "run.log_every": 2} for seed in seeds]
    on_device = [own | {"run.steps_per_call": 3} for own in plain]
    whole = trained(tiny, tmp_path / "whole", on_device)
    for ours, theirs in zip(whole, trained(tiny, tmp_path / "plain", plain), strict=True):
        assert ours.progress.log == [pytest.approx(row, rel=1e-3) for row in theirs.progress.log]
    with pytest.raises(Stopped):
        trained(tiny, tmp_path / "cut", on_device, stop_at=7)
    for ours, theirs in zip(trained(tiny, tmp_path / "cut", on_device), whole, strict=True):
        np.testing.assert_array_equal(ours.predictions["test"], theirs.predictions["test"])


def test_small_trials_of_one_seed_and_fold_are_stacked_evenly(tiny):
    grid = {"train.weight_decay": [i / 10 for i in range(6)]}
    experiment = {"extends": tiny, "grid": grid, "seeds": 2, "data.folds": 2, "run.workers": 2}
    trials = plan(load_experiment(experiment, "quick"), {})
    stacks = schedule(trials, trials, tuple(jax.devices())).stacks
    assert [len(stack) for stack in stacks] == [6] * 4
    assert all(len({trial.place[1:] for trial in stack}) == 1 for stack in stacks)


def test_a_cpu_fuses_a_larger_model_only_if_it_has_frozen_layers():
    def heights(changes):
        trials = plan(load_experiment("fusion_ratio", "quick"), {"run.workers": 2} | changes)
        stacks = schedule(trials, trials, tuple(jax.devices())).stacks
        assert stacks[1][0].name == "no_cnn", "the second worker begins with the other program"
        return [len(stack) for stack in stacks]

    assert heights({}) == [1] * 7
    assert heights({"model.freeze": ["embedding"]}) == [3, 1, 3]
