"""Losses and metrics that a network sows: their gradient, their logs, and mistakes in them."""

import json
import threading
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from etils import epath

import pvjax
from pvjax.config import plugins
from pvjax.data.augment import AugmentConfig
from pvjax.errors import InputError
from pvjax.export.onnx import export_onnx
from pvjax.models import sown
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.plan import plan
from pvjax.tasks.classify.objective import ClassObjective
from pvjax.tasks.classify.task import Classification
from pvjax.tasks.config import TrainConfig
from pvjax.tasks.network import Model
from pvjax.tasks.segment.objective import MaskObjective
from pvjax.train.feature_cache.trunk import find_trunk
from pvjax.train.forward import forward
from pvjax.train.step import Step
from pvjax.train.trainer import Control, Stopped, train

RNG = np.random.default_rng(0)
IMAGES, LABELS = RNG.random((8, 4, 4, 1), "f"), RNG.integers(0, 3, 8)
PIXELS = {"pixels": {"mean": np.zeros(1, "f"), "std": np.ones(1, "f")}}


class Layer(nn.Module):
    weight: float

    @nn.compact
    def __call__(self, x):
        x = jnp.tanh(nn.Dense(16, name="dense")(x))
        if self.weight is not None:
            self.sow("losses", "size", self.weight * jnp.square(x).mean())
            self.sow("metrics", "value", x)
        return x


class Net(nn.Module):
    classes: int = 3
    weight: float | None = 0.5

    @nn.compact
    def __call__(self, images, train=False):
        x = Layer(self.weight, name="a")(images.reshape(len(images), -1))
        x = Layer(self.weight, name="b")(x)
        if self.weight is not None:
            self.sow("metrics", "undefined", jnp.log(-jnp.sort(x)[:, -1] - 2))  # ONNX has no sort.
        return nn.Dense(self.classes, name="head")(x)


def one_step(module, objective=ClassObjective, batch=None, remat=False, **settings):
    config = TrainConfig(batch_size=8, weight_decay=0, **settings)
    objective = objective(augmentation=AugmentConfig(mirror=False))
    step = Step(Model(module, (4, 4, 1)), objective, config, remat=remat)
    variables = step.model.init(jax.random.key(0))
    assert list(variables) == ["params"]
    batch = {"image": IMAGES} | (batch or {"label": LABELS, "weight": np.ones(8, "f")})
    state, logged = jax.jit(step)(step.start(variables | PIXELS), batch, {"learning_rate": 1.0})
    return variables["params"], state.variables["params"], logged


def assert_descends(before, after, gradients):
    for old, new, gradient in zip(*map(jax.tree.leaves, (before, after, gradients)), strict=True):
        np.testing.assert_allclose(old - new, gradient, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"accumulate": 2, "remat": True}])
def test_the_gradient_is_that_of_the_sum(options):
    def by_hand(params):
        def dense(layer, x):
            return x @ layer["kernel"] + layer["bias"]

        a = jnp.tanh(dense(params["a"]["dense"], IMAGES.reshape(8, -1)))
        b = jnp.tanh(dense(params["b"]["dense"], a))
        task = optax.softmax_cross_entropy_with_integer_labels(dense(params["head"], b), LABELS)
        size = 0.5 * (a**2).mean() + 0.5 * (b**2).mean()
        return task.mean() + size, {"losses/size": size, "metrics/value": (a + b).mean() / 2}

    before, after, logged = one_step(Net(), optimizer="sgd", **options)
    (loss, expected), gradients = jax.jit(jax.value_and_grad(by_hand, has_aux=True))(before)
    assert_descends(before, after, gradients)
    for name, value in (expected | {"loss": loss}).items():
        assert logged[name] == pytest.approx(float(value), abs=1e-6)


def test_each_stage_counts_equally_in_a_metric_whatever_its_size():
    stages = {"fusion1": {"gate": (np.ones((8, 8)),)}, "fusion2": {"gate": (np.zeros((1, 1)),)}}
    assert sown.metrics({"metrics": stages}) == {"metrics/gate": 0.5}


class Segmenter(nn.Module):
    @nn.compact
    def __call__(self, images, train=False):
        scale = self.param("scale", nn.initializers.ones, (1,))
        self.sow("losses", "cube", scale**3)
        return (images * scale)[..., None]


def test_another_task_trains_on_the_sum_too():
    def by_hand(params):
        task = optax.sigmoid_binary_cross_entropy(IMAGES * params["scale"], IMAGES > 0.5)
        return task.mean() + params["scale"][0] ** 3

    before, after, _ = one_step(Segmenter(), MaskObjective, {"mask": IMAGES > 0.5}, optimizer="sgd")
    assert_descends(before, after, jax.jit(jax.grad(by_hand))(before))


def test_a_loss_of_weight_zero_does_not_move_a_kernel_from_muon_to_adam():
    plain, sowing = (one_step(Net(weight=w), optimizer="muon")[1] for w in (None, 0.0))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), plain, sowing)


def trained(data, folder, variants, stop_at=None):
    stop, tasks = threading.Event(), {}
    for index, settings in enumerate(variants):
        experiment = load_experiment(sowing(data), "quick")
        tasks[epath.Path(folder, str(index))] = Classification(plan(experiment, settings)[0].config)
    control = Control(stop, lambda step, _: step == stop_at and stop.set())
    return [outcome.progress for outcome in train(tasks, control).values()]


def sowing(data):
    train = {"epochs": 2, "batch_size": 16}
    return {"data.source": str(data), "model.name": plugins.path_of(Net), "train": train}


@pytest.mark.parametrize("batching", [pytest.param("loop", marks=pytest.mark.slow), "vmap"])
def test_the_history_has_the_mean_of_all_steps_in_a_resumed_stack(stripes, tmp_path, batching):
    run = {"run.batching": batching, "run.steps_per_call": 3 if batching == "vmap" else 1}
    variants = [run | {"train.learning_rate": rate} for rate in (0.01, 0.03, 1e30)]
    whole = trained(stripes, tmp_path / "whole", [v | {"run.log_every": 1} for v in variants])
    with pytest.raises(Stopped):
        trained(stripes, tmp_path / "cut", variants, stop_at=3)
    *resumed, diverged = trained(stripes, tmp_path / "cut", variants)
    assert diverged.diverged

    for ours, reference in zip(resumed, whole, strict=False):
        for name in ("losses/size", "metrics/value"):
            means = np.reshape([row[name] for row in reference.log], (2, -1)).mean(1)
            assert [row[f"train_{name}"] for row in ours.history] == pytest.approx(means)
    assert resumed[0].history[0]["train_losses/size"] != resumed[1].history[0]["train_losses/size"]


@pytest.mark.slow
def test_a_sweep_logs_predicts_and_exports(stripes, tmp_path, capsys):
    rows = []
    experiment = sowing(stripes) | {"run.log_every": 2, "model.options.weight": 0.25}
    callbacks = [lambda trial, step, metrics: rows.append(metrics)]
    [trial] = pvjax.run(experiment, workdir=tmp_path, callbacks=callbacks).trials
    assert "no effect" not in capsys.readouterr().err  # The weight shows only in the sown loss.
    assert trial.status == "done" and np.isnan(rows[0]["metrics/undefined"])
    assert rows[0]["losses/size"] == trial.log[0]["losses/size"] > 0
    assert rows[-1]["train_losses/size"] == trial.history[-1]["train_losses/size"] > 0
    json.loads((tmp_path / "results.json").read_text(), parse_constant=pytest.fail)

    with pytest.raises(InputError, match="weight"):
        pvjax.run(experiment | {"model.options.weight": 1}, workdir=tmp_path)
    model = pvjax.load(str(tmp_path))
    assert model.predict(stripes / "down/0.png")[0].error is None
    pytest.importorskip("onnxruntime")
    assert export_onnx(model, tmp_path / "model.onnx") < 1e-4


class Distilling(nn.Module):
    @nn.compact
    def __call__(self, images, train=False):
        a = nn.Dense(2, name="a")(images)
        x = nn.Dense(2, name="c")(nn.Dense(2, name="b")(a))
        if train:
            self.sow("losses", "near", jnp.square(x - a - images).mean())
        return x.mean((1, 2))


def test_the_feature_cache_keeps_what_only_a_sown_loss_reads():
    trunk = find_trunk(Distilling(), ("a", "b"), (4, 4, 1))
    assert [layer.kept for layer in trunk.layers] == [(True,), (True,)] and trunk.keeps_pixels


class Mistaken(nn.Module):
    classes: int
    mistake: str = ""

    @nn.compact
    def __call__(self, images, train=False):
        x = nn.Dense(self.classes)(images.mean((1, 2)))
        if self.mistake == "shape" and train:
            self.sow("losses", "each", x)
        if self.mistake == "type":
            self.sow("metrics", "both", {"x": x})
        if self.mistake == "collection":
            self.sow("loss", "size", x.mean())
        if self.mistake == "late" and not self.is_initializing():
            self.sow("aux_losses", "size", x.mean())
        if self.mistake in ("unlifted", "lifted"):
            axes = {"params": 0}
            if self.mistake == "lifted":
                axes |= {"losses": 0, "metrics": 0}
            nn.vmap(Layer, variable_axes=axes, split_rngs={"params": True})(1.0)(jnp.stack([x, x]))
        return x


def line_with(text):
    lines = Path(__file__).read_text().split("\n")
    return f"{__file__}:{1 + next(i for i, line in enumerate(lines) if text in line)}"


@pytest.mark.parametrize(
    ("mistake", "line", "message"),
    [
        ("shape", '"each", x)', r"losses/each .* has the shape \(2, 3\). Sow one number"),
        ("type", '"both", {', "metrics/both .* is a dict"),
        ("collection", 'sow("loss",', 'loss/size .* is never read. Sow into "losses"'),
        ("unlifted", '"size", self.weight', "losses/size .* is lost .* variable_axes"),
    ],
)
def test_a_mistake_names_its_variant_and_line(stripes, tmp_path, mistake, line, message):
    variants = {"good": {}, "bad": {"model.options.mistake": mistake}}
    experiment = {"model.name": Mistaken, "variants": variants}
    with pytest.raises(InputError, match=f"^variant bad: {message}") as raised:
        pvjax.run(experiment, data=stripes, workdir=tmp_path)
    assert str(raised.value).count(line_with(line)) == 1


def shapes_of_a_pass(module):
    model = Model(module, (4, 4, 1))
    return jax.eval_shape(
        lambda variables: forward(model, variables, IMAGES, "f", jax.random.key(0)), model.shapes()
    )


def test_a_collection_that_only_training_sows_into_gets_one_warning(capsys):
    for _ in range(2):
        assert not shapes_of_a_pass(Mistaken(3, "late")).losses
    said = capsys.readouterr().err
    assert said.count("is never read") == 1 and line_with('"aux_losses"') in said


def test_the_losses_of_mapped_layers_give_one_number():
    assert shapes_of_a_pass(Mistaken(3, "lifted")).losses["losses/size"].shape == ()
