"""Flax NNX modules as models and as fusions, against the same modules run by NNX itself."""

import importlib
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from etils import epath
from flax import nnx
from flax.traverse_util import flatten_dict

import pvjax
from pvjax.config import plugins
from pvjax.data.augment import AugmentConfig
from pvjax.errors import InputError
from pvjax.export.onnx import export_onnx
from pvjax.models.build import build, import_path, options_of
from pvjax.models.cost import cost
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.plan import plan
from pvjax.tasks.classify.objective import ClassObjective
from pvjax.tasks.classify.task import Classification
from pvjax.tasks.config import TrainConfig
from pvjax.tasks.network import Model
from pvjax.train.forward import forward
from pvjax.train.step import Step
from pvjax.train.trainer import Control, Stopped, train

EXAMPLES = Path(__file__).parents[2] / "examples"
RNG = np.random.default_rng(0)
IMAGES, LABELS = RNG.random((8, 4, 4, 1), "f"), RNG.integers(0, 3, 8)
PIXELS = {"pixels": {"mean": np.zeros(1, "f"), "std": np.ones(1, "f")}}


class Gain(nnx.Param):
    pass


class Net(nnx.Module):
    def __init__(self, classes, in_channels, width: int = 4, dropout: float = 0.0, *, rngs):
        conv = nnx.Conv(in_channels, width, (3, 3), rngs=rngs)
        self.body = nnx.Sequential(conv, nnx.BatchNorm(width, momentum=0.5, rngs=rngs), nnx.relu)
        self.gain = Gain(jnp.ones(width))
        self.offset = nnx.Variable(jax.random.normal(rngs(), (width,)))
        self.dropout = nnx.Dropout(dropout, rngs=rngs)
        self.head = nnx.Linear(width, classes, rngs=rngs)

    def features(self, images):
        return self.body(images).mean((1, 2)) * self.gain + self.offset

    def __call__(self, images):
        x = self.features(images)
        self.sow("losses", "head", 0.1 * jnp.square(x).mean())  # A layer has this name too.
        return self.head(self.dropout(x))


NET = plugins.path_of(Net)


def started(freeze=(), **options):
    objective = ClassObjective(augmentation=AugmentConfig(mirror=False))
    config = TrainConfig(batch_size=8, optimizer="sgd", weight_decay=0)
    step = Step(Model(build(NET, 3, options), (4, 4, 1)), objective, config, freeze)
    return step, step.start(jax.jit(step.model.init)(jax.random.key(0)) | PIXELS)


def stepped(step, state):
    batch = {"image": IMAGES, "label": LABELS, "weight": np.ones(8, "f")}
    return jax.jit(step)(state, batch, {"learning_rate": 1.0})[0]


def arrays_of(variables):
    arrays = {}
    for collection in ("params", "batch_stats", "constants"):
        arrays |= flatten_dict(variables[collection], sep="/")
    return arrays


def test_a_step_and_a_prediction_are_those_of_nnx_itself():
    step, state = started()
    after = stepped(step, state)

    @jax.jit
    def natively(arrays):
        net = Net(3, 1, rngs=nnx.Rngs(1))
        own = dict(nnx.to_flat_state(nnx.state(net, nnx.Not(nnx.RngState))))
        by_name = {"/".join(map(str, path)): variable for path, variable in own.items()}
        assert by_name.keys() == arrays.keys()
        for name, variable in by_name.items():
            variable[...] = arrays[name]

        def loss(net):
            x = net.features(IMAGES)
            task = optax.softmax_cross_entropy_with_integer_labels(net.head(x), LABELS)
            return task.mean() + 0.1 * jnp.square(x).mean()

        nnx.Optimizer(net, optax.sgd(1.0), wrt=nnx.Param).update(net, nnx.grad(loss)(net))
        net.eval()
        return {name: x[...] for name, x in by_name.items()}, net.head(net.features(IMAGES))

    expected, logits = natively(arrays_of(state.variables))
    for name, array in arrays_of(after.variables).items():
        np.testing.assert_allclose(array, expected[name], atol=1e-5, err_msg=name)
    assert np.abs(expected["body/layers/1/mean"]).max() > 0.01
    np.testing.assert_allclose(jax.jit(step.predict)(after.variables, IMAGES), logits, atol=1e-5)


def test_dropout_follows_the_steps_key_and_is_off_in_prediction():
    step, state = started(dropout=0.5)
    run = jax.jit(lambda key: forward(step.model, state.variables, IMAGES, "f", key).outputs)
    first, again, other = (run(jax.random.key(seed)) for seed in (0, 0, 1))
    assert np.array_equal(first, again) and np.abs(first - other).max() > 0.1
    without = Step(Model(build(NET, 3), (4, 4, 1)), step.objective, step.train)
    ours, plain = (jax.jit(s.predict)(state.variables, IMAGES) for s in (step, without))
    np.testing.assert_array_equal(ours, plain)


def test_a_frozen_batch_norm_keeps_its_statistics():
    step, state = started(freeze=("body",))
    before, after = arrays_of(state.variables), arrays_of(stepped(step, state).variables)
    changed = {name for name in before if not np.array_equal(before[name], after[name])}
    assert changed == {"gain", "head/bias", "head/kernel"}


def test_options_are_checked_and_stored_and_operations_are_counted():
    module = build(NET, 3, {"width": "6"})
    assert options_of(module) == {"width": 6, "dropout": 0.0} and import_path(module) == NET
    params, gmacs = cost(module, (4, 4, 2))
    assert params == (9 * 2 + 1) * 6 + 2 * 6 + 6 + (6 + 1) * 3
    assert gmacs * 1e9 == pytest.approx(16 * 9 * 2 * 6 + 6 * 3)
    with pytest.raises(InputError, match=r"Did you mean 'model\.options\.width'"):
        build(NET, 3, {"widht": 6})


def settings_for(data, **more):
    training = {"epochs": 2, "batch_size": 16}
    return {"data.source": str(data), "model.name": NET, "train": training} | more


@pytest.mark.slow
@pytest.mark.parametrize("batching", ["loop", "vmap"])
def test_a_resumed_stack_gives_what_a_lone_trial_gives(stripes, tmp_path, batching):
    def trained(name, rates, stop_at=None):
        stop, tasks = threading.Event(), {}
        experiment = load_experiment(settings_for(stripes, run={"batching": batching}), "quick")
        for rate in rates:
            [trial] = plan(experiment, {"train.learning_rate": rate, "model.options.dropout": 0.3})
            tasks[epath.Path(tmp_path, name, str(rate))] = Classification(trial.config)
        outcomes = train(tasks, Control(stop, lambda step, _: step == stop_at and stop.set()))
        return list(outcomes.values())[-1].predictions["test"]

    with pytest.raises(Stopped):
        trained("stack", [0.001, 0.01], stop_at=3)
    np.testing.assert_allclose(trained("stack", [0.001, 0.01]), trained("lone", [0.01]), atol=1e-3)


@pytest.mark.slow
def test_a_frozen_nnx_trunk_is_cached(stripes, tmp_path, capsys):
    pvjax.run(settings_for(stripes), workdir=tmp_path / "first")
    model = {"start_from": str(tmp_path / "first"), "freeze": ["body"]}
    experiment = settings_for(stripes, model=model) | {"train.views": 2}
    [trial] = pvjax.run(experiment, workdir=tmp_path / "second").trials
    assert "Computing the frozen trunk" in capsys.readouterr().err

    first, second = (pvjax.load(str(tmp_path / name)) for name in ("first", "second"))
    before, after = (arrays_of(model.saved.variables[0]) for model in (first, second))
    changed = {name for name in before if not np.array_equal(before[name], after[name])}
    assert changed == {"gain", "head/bias", "head/kernel"}
    task = Classification(plan(load_experiment(experiment, "quick"), {})[0].config)
    logits = second.ensemble.logits([[image] for image in task.dataset.images(task.splits.test)])
    cached = np.load(tmp_path / "second" / trial.dir / "predictions.npz")["test"]
    np.testing.assert_allclose(logits, cached, atol=0.01)


class Gate(nnx.Module):
    def __init__(self, in_channels, token_width, bias: float = 0.0, *, rngs):
        self.bias = bias
        self.norm = nnx.BatchNorm(token_width, rngs=rngs)
        self.dropout = nnx.Dropout(0.1, rngs=rngs)
        self.gate = nnx.Linear(token_width, in_channels, rngs=rngs)

    def __call__(self, cnn, vit, *, tokens, stage):
        gate = nnx.sigmoid(self.gate(self.dropout(self.norm(tokens[:, 0]))) + self.bias)
        self.sow("metrics", f"gate{stage}", gate)
        return cnn + gate[:, None, None] * vit


SMALL = {"width": 8, "patch": 4, "stem": 8, "stem_stride": 2, "stages": [[[8, 1]]] * 4}
GATED = SMALL | {"fusion": ["ratio"] * 3 + [plugins.path_of(Gate)], "fusion_options": {"bias": -1}}


def test_a_fusion_gets_its_sizes_and_keywords():
    module = build("ctfnet_tiny", 3, GATED)
    assert {build("ctfnet_tiny", 3, options_of(module))} == {module}
    model = Model(module, (4, 4, 1))
    result = jax.eval_shape(
        lambda variables: forward(model, variables, IMAGES, "f", jax.random.key(0)), model.shapes()
    )
    assert list(result.metrics) == ["metrics/gate4"]
    assert result.statistics["batch_stats"]["fusion4"]["norm"]["mean"].shape == (8,)


@pytest.mark.slow
def test_a_fusion_trains_under_remat_and_exports(stripes, tmp_path):
    experiment = settings_for(stripes, run={"remat": True}) | {"model.name": "ctfnet_tiny"}
    [trial] = pvjax.run(experiment | {"model.options": GATED}, workdir=tmp_path).trials
    assert 0 < trial.history[-1]["train_metrics/gate4"] < 0.5
    model = pvjax.load(str(tmp_path))
    assert np.abs(model.saved.variables[0]["batch_stats"]["fusion4"]["norm"]["mean"]).max() > 0
    pytest.importorskip("onnxruntime")
    assert export_onnx(model, tmp_path / "model.onnx") < 1e-3


class Mistaken(nnx.Module):
    def __init__(self, classes, mistake="", *, rngs):
        self.mistake, self.count = mistake, nnx.Variable(jnp.zeros(()))
        self.head = nnx.Linear(2 if mistake == "width" else 1, classes, rngs=rngs)

    def penalise(self, x):
        self.sow("losses", "size", x)

    def __call__(self, images, train):
        x = self.head(images.mean((1, 2)))
        if self.mistake == "state":
            self.count[...] += 1
        if self.mistake == "shape":
            self.penalise(x)
        if self.mistake == "transformed":
            nnx.remat(lambda module, x: module.penalise(x))(self, x.sum())
        return x


class Classless(nnx.Module):
    def __init__(self, outputs):
        pass


@pytest.mark.parametrize(
    ("model", "line", "message"),
    [
        ({"options.mistake": "width"}, "x = self.head(images", "dot_general"),
        (
            {"options.mistake": "state"},
            "(self, images, train)",
            "changes count. Only an nnx.BatchS",
        ),
        ({"options.mistake": "shape"}, '"size", x)', "losses/size .* has the shape"),
        ({"options.mistake": "transformed"}, '"size", x)', "losses/size .* is lost"),
        ({"name": Classless}, "(self, outputs)", "does not take `classes`"),
    ],
)
def test_a_mistake_names_its_variant_and_line(stripes, tmp_path, model, line, message):
    lines = Path(__file__).read_text().split("\n")
    number = 1 + next(i for i, text in enumerate(lines) if line in text)
    experiment = {"model.name": Mistaken, "variants": {"good": {}, "bad": {"model": model}}}
    with pytest.raises(InputError, match=f"variant bad: .*{message}") as raised:
        pvjax.run(experiment, data=stripes, workdir=tmp_path)
    assert f"{__file__}:{number}" in str(raised.value)


def test_an_instance_and_remat_are_refused(stripes, tmp_path):
    with pytest.raises(InputError, match="Give the class Net"):
        pvjax.register_model("built", nnx.eval_shape(lambda: Net(3, 1, rngs=nnx.Rngs(0))))
    with pytest.raises(InputError, match=r"Use nnx\.remat"):
        pvjax.run(settings_for(stripes, run={"remat": True}), workdir=tmp_path)


def test_the_example_learns_predicts_and_exports(stripes, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    example = importlib.import_module("nnx_model")
    assert len(Path(example.__file__).read_text().splitlines()) < 40
    experiment, overrides = example.EXPERIMENT | {"grid": {}}, {"train.batch_size": 16}
    [trial] = pvjax.run(experiment, data=stripes, workdir=tmp_path, overrides=overrides).trials
    assert trial.metrics["top1"] > 0.85
    model = pvjax.load(str(tmp_path))
    assert model.predict(stripes / "down/0.png")[0].label == "down"
    pytest.importorskip("onnxruntime")
    assert export_onnx(model, tmp_path / "model.onnx") < 1e-4
