"""The trainer's hooks, its log, and that a stack trains each trial as it would train alone."""

import struct

import jax
import numpy as np
import optax
import pytest
from tensorboardX.proto.event_pb2 import Event
from tensorboardX.record_writer import masked_crc32c

import pvjax
from pvjax.errors import InputError
from pvjax.tasks.classify.task import Classification
from pvjax.tasks.config import TrainConfig
from pvjax.tasks.registry import parse_config
from pvjax.train.feeding import Feeder
from pvjax.train.kernels import Kernel
from pvjax.train.optimizer import optimizer, starting_state
from pvjax.train.program import Layout, Program
from pvjax.train.trainer import first_snapshot


def events_of(folder):
    """By tensorboardX's checksum and protocol buffers."""
    for file in sorted(folder.iterdir()):
        raw = file.read_bytes()
        while raw:
            size, check = struct.unpack("<QI", raw[:12])
            body, end, raw = raw[12 : 12 + size], raw[12 + size : 16 + size], raw[16 + size :]
            assert check == masked_crc32c(struct.pack("<Q", size))
            assert end == struct.pack("<I", masked_crc32c(body))
            event = Event.FromString(body)
            yield event.step, {value.tag: value.simple_value for value in event.summary.value}


def test_callbacks_the_result_and_tensorboard_get_the_same_curves(tiny, tmp_path, capsys):
    calls, settings = [], {"run.log_every": 3, "run.checkpoint_seconds": 0}
    results = pvjax.run(
        tiny, seeds=2, workdir=tmp_path, overrides=settings, callbacks=[lambda *x: calls.append(x)]
    )
    trial = results.trials[0]
    assert [row["step"] for row in trial.log] == list(range(3, 25, 3))
    rows = sorted(trial.log + trial.history, key=lambda row: row["step"])
    called = [{"step": step} | metrics for of, step, metrics in calls if of.dir == trial.dir]
    assert called == rows
    stored = [{"step": step} | x for step, x in events_of(tmp_path / trial.dir / "tensorboard")]
    assert stored == [pytest.approx(row, rel=1e-6) for row in rows]
    assert "[2 of 2 trials]" in capsys.readouterr().err


def test_a_nan_ends_a_trial_long_before_its_validation(tiny, tmp_path):
    settings = {"train.epochs": 500, "train.eval_every": 500, "train.learning_rate": 1e30}
    (trial,) = pvjax.run(tiny, workdir=tmp_path, overrides=settings).trials
    assert trial.status == "diverged"
    assert [path.name for path in (tmp_path / trial.dir / "checkpoints").iterdir()] == ["20"]


def test_patience_ends_a_trial_whose_monitored_metric_stalls(tiny, tmp_path):
    settings = {"train.epochs": 200, "train.patience": 2, "train.monitor": "macro_f1"}
    settings["train.warmup"] = 0
    (trial,) = pvjax.run(tiny, workdir=tmp_path / "a", overrides=settings).trials
    scores = [row["val_macro_f1"] for row in trial.history]
    assert trial.status == "done"
    assert len(scores) - 2 == trial.best_epoch == np.argmax(scores) + 1 < 50
    with pytest.raises(InputError, match="Did you mean 'nll'"):
        pvjax.run(tiny, workdir=tmp_path / "b", overrides={"train.monitor": "nl"})


@pytest.mark.parametrize(
    ("name", "options", "peer"),
    [
        ("lion", {"b2": 0.5}, optax.lion(0.1, b2=0.5, weight_decay=0.3, mask={"w": 1, "b": 0})),
        ("lion", {"weight_decay": 0.7}, optax.lion(0.1, weight_decay=0.7)),
    ],
)
def test_any_optax_factory_is_an_optimizer(name, options, peer):
    config = TrainConfig(
        optimizer=f"optax:{name}", optimizer_options=options, learning_rate=0.1, weight_decay=0.3
    )
    rng = np.random.default_rng(0)
    params, *gradients = ({"w": rng.random((3, 2), "f"), "b": rng.random(2, "f")} for _ in range(4))
    ours = jax.jit(optimizer(config, {"w": Kernel((0,), (1,), 2)}).update)
    state, expected_state = starting_state(config, params), peer.init(params)
    for gradient in (jax.tree.map(lambda x: x - 0.5, g) for g in gradients):
        updates, state = ours(gradient, state, params)
        expected, expected_state = jax.jit(peer.update)(gradient, expected_state, params)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), updates, expected)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"train.optimizer": "optax:lion", "train.optimizer_options.b3": 1}, "options.b[12]"),
        ({"train.optimizer_options.b2": 0.9}, "for a factory"),
        ({"run.callbacks": "math:sqrt"}, "run.callbacks"),
    ],
)
def test_a_wrong_hook_is_refused_before_training(tiny, tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        pvjax.run(tiny, workdir=tmp_path / "run", overrides=settings)
    assert not (tmp_path / "run").exists()


@pytest.mark.optimised
def test_a_ctfnet_trains_alike_in_a_stack_and_alone():
    """This compares gradients and training losses, as test logits are no fair measure.

    The guides' and the stem's biases feed only BatchNorms, so their true gradient is zero. Adam
    scales its rounding error up to a full step, and the running statistics lag behind that. Moving
    a lone trial's initial weights by one bit changes them just as much as stacking does.

    Now and then a ReLU's input rounds to the other side of zero, which moves the gradient by about
    5e-4 where the others agree to 5e-7. Hence the median over three seeds.
    """
    settings = {"model.name": "ctfnet_mini", "data.max_side": 40, "data.max_train": 128}
    settings |= {"train.epochs": 1, "train.optimizer": "muon", "train.learning_rate": 6e-3}

    def trained(tasks):
        """For each trial: its first gradient, as the momentum holds it, and its losses."""
        program = Program.of(tasks, Layout())
        partitioner, fresh = program.partitioner, program.init(tasks[0].config.seed)
        state = partitioner.place([first_snapshot(task, fresh).latest for task in tasks])
        losses = []
        with Feeder(tasks, program.feeding, partitioner, start=0) as feeder:
            for step in range(4):
                state, metrics = program.step(state, feeder.inputs(range(step, step + 1)))
                losses.append(np.array(metrics["loss"])[:, 0])
                if step == 0:
                    momenta = partitioner.fetch(optax.tree.get(state.optimizer, "mu"))
        gradients = [np.concatenate([x.ravel() for x in one.values()]) for one in momenta]
        return list(zip(gradients, np.transpose(losses), strict=True))

    errors = []
    for seed in range(3):
        tasks = []
        for ratios in ([0.125, 0.25, 0.5, 1], [1, 1, 1, 1]):
            config = parse_config(settings | {"seed": seed, "model.options.ratios": ratios}, "test")
            tasks.append(Classification(config))
        alone = trained(tasks[:1]) + trained(tasks[1:])
        apart = np.abs(alone[0][1] - alone[1][1]).mean()
        for (gradient, losses), (lone, lone_losses) in zip(trained(tasks), alone, strict=True):
            gradient_error = np.linalg.norm(gradient - lone) / np.linalg.norm(lone)
            errors.append((gradient_error, np.abs(losses - lone_losses).mean() / apart))
    gradient_errors, loss_errors = np.median(np.reshape(errors, (3, 2, 2)), axis=0).T
    assert gradient_errors.max() < 1e-5 and loss_errors.max() < 1 / 50
