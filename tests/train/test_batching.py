"""Each way of computing a stack gives what its trials give alone."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from etils import epath

from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.plan import plan
from pvjax.tasks.classify.task import Classification
from pvjax.train.batching.mapping import over_trials
from pvjax.train.mesh import Partitioner
from pvjax.train.program import Layout, Program
from pvjax.train.trainer import Control, Stopped, train

WAYS = ("loop", "vmap")


def on_one_batch(function, batching, trials, shared=()):
    """`function` for a stack whose leaves at these top-level positions are equal in all trials."""
    partitioner = Partitioner(trials, 1, tuple(jax.devices()))
    mapped = over_trials(function, partitioner, batching, lambda path: path[0].idx in shared)
    return jax.jit(lambda trials, x: mapped(trials, x[None]))


def descend(trial, x):
    """One step of Adagrad on a small network behind a frozen layer."""
    frozen, weights, squares = trial

    def loss(weights):
        return jnp.square(jnp.sin(jnp.tanh(x @ frozen) @ weights[0]) @ weights[1]).mean()

    value, gradients = jax.value_and_grad(loss)(weights)
    squares = jax.tree.map(lambda s, g: s + g**2, squares, gradients)
    weights = jax.tree.map(lambda w, g, s: w - 0.1 * g / jnp.sqrt(s), weights, gradients, squares)
    return (frozen, weights, squares), value, 7


def stack_of_three():
    rng = np.random.default_rng(0)
    weights = [rng.random((3, 20, 4), "f"), rng.random((3, 4, 2), "f")]
    frozen = np.stack([rng.random((200, 20), "f") / 100] * 3)
    return (frozen, weights, jax.tree.map(np.ones_like, weights)), rng.random((32, 200), "f")


@pytest.mark.parametrize("batching", WAYS)
def test_a_stack_gives_each_trials_own_result_beside_a_nan(batching):
    trials, x = stack_of_three()
    trials[1][0][1] = np.nan
    results = on_one_batch(descend, batching, 3, shared=[0])(trials, x)
    assert np.isfinite(results[1]).tolist() == [True, False, True]
    for index in range(3):
        alone = descend(jax.tree.map(lambda leaf, i=index: leaf[i], trials), x)
        for ours, theirs in zip(*map(jax.tree.leaves, (results, alone)), strict=True):
            np.testing.assert_allclose(ours[index], theirs, atol=1e-5)


@pytest.mark.parametrize("batching", WAYS)
def test_a_frozen_layer_is_computed_once_for_all_trials(batching):
    calls = []

    def counted(x):
        return jax.pure_callback(lambda x: calls.append(1) or x, x, x, vmap_method="sequential")

    def step(trial, x):
        return trial, (counted(x @ trial[0]) @ trial[1][0]).sum()

    trials, x = stack_of_three()
    jax.block_until_ready(on_one_batch(step, batching, 3, shared=[0])(trials, x))
    assert len(calls) == 1
    jax.block_until_ready(on_one_batch(step, batching, 3)(trials, x))
    assert len(calls) == 1 + 3


@pytest.mark.parametrize("batching", WAYS)
def test_a_leaf_that_trials_update_apart_is_not_shared(batching):
    def drift(trial, x):
        return [trial[0] + trial[1] * x, trial[1]]

    trials = [np.float32([1, 2]), np.float32([3, 4])]
    assert on_one_batch(drift, batching, 2, [0])(trials, np.ones((), "f"))[0].tolist() == [4, 6]


def test_prints_keep_their_order_in_the_loop():
    seen = []

    def printing(trial, x):
        jax.debug.callback(seen.append, trial[0] * x)
        return trial

    on_one_batch(printing, "loop", 2)([np.float32([3, 4])], np.full((), 2, "f"))
    jax.effects_barrier()
    assert seen == [6, 8]


def open_tasks(tiny, settings):
    return [Classification(plan(load_experiment(tiny, "quick"), one)[0].config) for one in settings]


def trained(tiny, folder, settings, stop_at=None, layout=Layout(), names=None):  # noqa: B008
    stop = threading.Event()
    control = Control(stop, lambda step, _: step == stop_at and stop.set())
    folders = [epath.Path(folder, str(name)) for name in names or range(len(settings))]
    tasks = dict(zip(folders, open_tasks(tiny, settings), strict=True))
    outcomes = train(tasks, control, layout)
    return [outcomes[folder] for folder in folders]


def assert_alike(ours, theirs):
    for split in ("val", "test"):
        np.testing.assert_allclose(ours.predictions[split], theirs.predictions[split], atol=1e-3)


@pytest.mark.parametrize("batching", WAYS)
def test_trials_of_one_seed_match_lone_ones_beside_one_that_diverges(tiny, tmp_path, batching):
    focal = {"train.epochs": 2, "train.loss": "focal", "train.loss_options.gamma": 2.0}
    focal["run.batching"] = batching
    others = {
        "train.loss_options.gamma": 0.5,
        "train.weight_decay": 1,
        "train.label_smoothing": 0.3,
    }
    settings = [focal, focal | others, focal | {"train.learning_rate": 1e30}]
    *stacked, diverged = trained(tiny, tmp_path / "stack", settings)
    assert diverged.progress.diverged
    for index, outcome in enumerate(stacked):
        assert_alike(outcome, *trained(tiny, tmp_path / str(index), [settings[index]]))
    assert np.abs(stacked[0].predictions["test"] - stacked[1].predictions["test"]).max() > 0.05


def test_seeds_and_folds_stack_on_the_device_and_resume_in_other_stacks(tiny, tmp_path):
    """The accelerator's way: `vmap`, rows of a table, padded stacks, and splits of unequal size."""
    plain = [
        {"train.epochs": 3, "data.folds": 4, "data.fold": fold, "seed": seed}
        for fold, seed in [(0, 0), (3, 0), (3, 1)]
    ]
    alone = [trained(tiny, tmp_path / str(i), [one])[0] for i, one in enumerate(plain)]
    assert len(alone[0].predictions["test"]) != len(alone[1].predictions["test"])

    batched = [one | {"run.batching": "vmap", "run.steps_per_call": 1} for one in plain]
    batched.append(batched[0] | {"train.learning_rate": 1e30})
    layout, folder = Layout(usual_size=4), tmp_path / "stack"
    with pytest.raises(Stopped):
        trained(tiny, folder, batched, stop_at=3, layout=layout)
    resumed = {}
    for names in ([2, 0], [3, 1]):
        outcomes = trained(tiny, folder, [batched[i] for i in names], layout=layout, names=names)
        resumed |= zip(names, outcomes, strict=True)
    assert resumed[3].progress.diverged
    for index, lone in enumerate(alone):
        assert_alike(resumed[index], lone)


@pytest.mark.parametrize("seeds", [(0, 0), (0, 1)])
def test_several_steps_a_call_take_the_same_batches_and_resume_exactly(tiny, tmp_path, seeds):
    plain = [{"seed": seed, "train.epochs": 3, "run.log_every": 2} for seed in seeds]
    on_device = [one | {"run.steps_per_call": 3, "run.deterministic": True} for one in plain]
    whole = trained(tiny, tmp_path / "whole", on_device)
    for ours, theirs in zip(whole, trained(tiny, tmp_path / "plain", plain), strict=True):
        assert ours.progress.log == [pytest.approx(row, rel=1e-3) for row in theirs.progress.log]
    with pytest.raises(Stopped):
        trained(tiny, tmp_path / "cut", on_device, stop_at=7)
    for ours, theirs in zip(trained(tiny, tmp_path / "cut", on_device), whole, strict=True):
        np.testing.assert_array_equal(ours.predictions["test"], theirs.predictions["test"])


def test_a_call_of_several_steps_has_no_loop_whose_length_the_host_must_learn(tiny):
    program = Program.of(open_tasks(tiny, [{"run.steps_per_call": 3}]), Layout())
    loops = [x for x in program.lowered_step.compile().as_text().splitlines() if " while(" in x]
    assert any('"n":"3"' in loop for loop in loops)
    assert all("known_trip_count" in loop for loop in loops)
