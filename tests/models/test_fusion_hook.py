"""Fusions that read or replace the ViT's tokens, and options that are given by stage."""

import importlib
import subprocess
import sys
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
import pytest
from safetensors.numpy import save_file
from scipy.special import softmax

import pvjax
from pvjax.config import plugins
from pvjax.errors import InputError
from pvjax.export.onnx import export_onnx
from pvjax.layers.token_fusion import CrossAttention, TwoWay
from pvjax.models.build import build, options_of
from pvjax.models.cost import cost
from pvjax.sweep import preflight
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.plan import plan
from pvjax.tasks.classify import foreign
from pvjax.tasks.classify.task import Classification
from pvjax.train.feature_cache.trunk import find_trunk

EXAMPLES = Path(__file__).parents[2] / "examples"
SMALL = {"width": 8, "patch": 4, "stem": 8, "stem_stride": 2, "stages": [[[8, 1]]] * 4}
IMAGES = np.zeros((2, 16, 16, 3), "f")


def ctfnet(**options):
    return build("ctfnet_tiny", 3, SMALL | options)


def shapes(module, images=IMAGES):
    return jax.eval_shape(module.init, jax.random.key(0), images)


def attend(params, x, context):
    """The equation of `Attend`, for one image and two heads."""

    def norm(name, x):
        x = (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-6)
        return x * params[name]["scale"] + params[name]["bias"]

    def dense(name, x):
        return x @ params[name]["kernel"] + params[name]["bias"]

    queries = np.split(dense("query", norm("norm", x)), 2, -1)
    k1, k2, v1, v2 = np.split(dense("key_value", norm("context_norm", context)), 4, -1)
    heads = zip(queries, (k1, k2), (v1, v2), strict=True)
    return x + dense("out", np.hstack([softmax(q @ k.T / 4, -1) @ v for q, k, v in heads]))


@pytest.mark.parametrize("kind", [CrossAttention, TwoWay])
def test_the_built_in_fusions_follow_their_equations(kind):
    rng, module = np.random.default_rng(0), kind()
    cnn, tokens = rng.normal(size=(1, 2, 3, 6)).astype("f"), rng.normal(size=(1, 5, 8)).astype("f")
    blank = jax.eval_shape(lambda: module.init(jax.random.key(0), cnn, None, True, tokens=tokens))
    params = jax.tree.map(lambda x: rng.normal(0, 0.4, x.shape).astype("f"), blank["params"])
    found = jax.jit(lambda: module.apply({"params": params}, cnn, None, True, tokens=tokens))()

    cells, expected_tokens = cnn.reshape(6, 6), tokens[0]
    if kind is TwoWay:
        expected_tokens = attend(params["to_vit"], tokens[0], cells)
        found, new_tokens = found
        np.testing.assert_allclose(new_tokens[0], expected_tokens, atol=1e-4)
    expected = attend(params["to_cnn"], cells, expected_tokens)
    np.testing.assert_allclose(found.reshape(6, 6), expected, atol=1e-4)


class Spy(nn.Module):
    gain: float = 1.0

    def __call__(self, cnn, vit, train, *, tokens, stage):
        seen.append((stage, tokens.shape, vit.shape == cnn.shape))
        return cnn, self.gain * tokens


class Released(nn.Module):
    """Its second map is called `tokens`, which must not be taken for the keyword."""

    def __call__(self, cnn, tokens, train):
        return cnn + tokens


seen = []
SPY = plugins.path_of(Spy)


def test_each_stage_has_its_own_fusion_depth_and_options():
    fusions = ["ratio", SPY, plugins.path_of(Released), "cross_attention"]
    options = {"fusion": fusions, "depth": [1, 0, 2, 1], "fusion_options": {"gain": 2, "heads": 1}}
    module, calls = ctfnet(**options), {}
    assert options_of(module).items() >= options.items()
    assert {build("ctfnet_tiny", 3, options_of(module))} == {module}

    def record(call, args, kwargs, context):
        outputs = call(*args, **kwargs)
        if len(context.module.path) == 1:
            calls[context.module.name] = args[0], outputs
        return outputs

    seen.clear()
    with nn.intercept_methods(record):
        params = shapes(module)["params"]
    assert seen == [(2, (2, 17, 8), True)]
    order = [name for name in calls if name.startswith(("block", "guide", "fusion"))]
    assert " ".join(order) == (
        "block0 guide1 guide2 fusion2 block1 block2 guide3 fusion3 block3 fusion4"
    )
    assert calls["block1"][0] is calls["fusion2"][1][1]  # The ViT goes on with the new tokens.
    assert params["fusion4"]["to_cnn"]["query"]["kernel"].shape[1] == 16


@pytest.mark.slow
def test_layers_behind_the_last_fusion_are_not_counted():
    fusion = ["ratio", "two_way", "ratio", "ratio"]
    module = ctfnet(fusion=fusion, depth=[1, 2, 1, 1], ratios=[0, 0, 0, 0])
    assert set(module.idle_layers) == {"guide1", "guide3", "guide4", "block3", "block4"}
    shallow = module.clone(depth=(1, 2, 0, 0))
    assert cost(module, (16, 16, 3)) == cost(shallow, (16, 16, 3))


class NoTrain(nn.Module):
    def __call__(self, cnn, vit):
        return cnn


class Misspelt(nn.Module):
    def __call__(self, cnn, vit, train, *, token):
        return cnn


class DropsClassToken(nn.Module):
    def __call__(self, cnn, vit, train, tokens):
        return cnn, tokens[:, 1:]


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (NoTrain, "too many positional arguments.* takes .first, second, train."),
        (Misspelt, "'token'.* may declare tokens and stage"),
        (DropsClassToken, r"returns the shape \(1, 16, 8\) for tokens of \(1, 17, 8\)"),
    ],
)
def test_a_mistake_names_its_variant_and_line(stripes, tmp_path, kind, message):
    lines = Path(__file__).read_text().split("\n")
    line = lines.index(f"class {kind.__name__}(nn.Module):") + 2
    variants = {"bad": {"model.options.fusion": [kind, "ratio", "ratio", "ratio"]}, "good": {}}
    experiment = {"model.options": SMALL, "variants": variants}
    with pytest.raises(InputError, match=f"^variant bad: .*{__file__}:{line}.*{message}"):
        pvjax.run(experiment, data=stripes, workdir=tmp_path)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("ctfnet_tiny", {"fusion": ["mean"] * 3}, "options.fusion = .* or a list of 4"),
        ("ctfnet_tiny", {"depth": [1, 1]}, "options.depth = .* or a list of 4"),
        ("ctfnet_tiny", {"depth": [1, 1, -1, 1]}, "cannot be negative"),
        ("ctfnet_tiny", {"fusion": ["mean"] * 3 + ["twoway"]}, "Did you mean 'two_way'"),
        ("ctfnet_tiny", {"fusion": ["mean", SPY] * 2, "fusion_options": {"gian": 1}}, "s.gain'"),
        ("mfnet_small", {"fusion": "two_way"}, "only CTFNet has"),
        ("mfnet_small", {"fusion": ["mean"] * 3}, "one model.options.fusion for all its scales"),
        ("mfnet_small", {"fusion": SPY}, "'tokens'.* may declare stage"),
    ],
)
def test_wrong_options_are_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        shapes(build(model, 2, options), np.zeros((1, 32, 32, 4), "f"))


def test_a_module_that_a_list_names_is_imported_and_is_sent_with_a_job(tmp_path, monkeypatch):
    (tmp_path / "by_stage.py").write_text("import flax.linen as nn\nclass Mean(nn.Module): ...\n")
    monkeypatch.syspath_prepend(tmp_path)
    settings = {"model.options.fusion": ["ratio"] * 3 + ["by_stage:Mean"]}
    [trial] = plan(load_experiment(settings, "quick"), {"model.options.fusion.0": "two_way"})
    assert trial.config.model.options["fusion"] == ["two_way", "ratio", "ratio", "by_stage:Mean"]
    assert plugins.modules_named(settings) == ["by_stage"]


def frozen_vit(data, fusion):
    options = SMALL | {"depth": 1, "heads": 1, "scaled": False, "pixel_pool": 2, "fusion": fusion}
    model = {
        "name": "ctfnet_dinov2",
        "options": options,
        "freeze": ["embedding", "block*", "pool*"],
    }
    data = {"source": str(data), "channels": 3}
    return {"model": model, "data": data, "train": {"views": 2, "epochs": 2, "batch_size": 16}}


@pytest.mark.slow
def test_a_two_way_fusion_ends_the_cached_trunk_and_one_line_says_so(stripes, capsys):
    experiment = frozen_vit(stripes, ["ratio", "two_way", "ratio", "ratio"])
    trials = plan(load_experiment(experiment, "quick"), {})
    module, shape = preflight.check(trials[0], trials)
    assert capsys.readouterr().err.splitlines() == [
        "warning: fusion2 is two-way, which rules out the feature cache for 2 frozen blocks after "
        "it. They run at every step."
    ]

    # The class tokens of the first stage are cached, but prediction sees those of the last.
    trunk = find_trunk(module, trials[0].config.model.freeze, shape)
    cached = trunk.by_layer(np.zeros((5, trunk.feature_size)))
    assert {name for name, x in cached.items() if x.size} == {"pool0", "pool1", "block1"}
    assert foreign.cached_tokens(shapes(module), cached) is None


def write_vit(path):
    """Four random blocks of width 8, in timm's layout."""
    block = {"attn.qkv": (24, 8), "attn.proj": (8, 8), "mlp.fc1": (32, 8), "mlp.fc2": (8, 32)}
    sizes = {"cls_token": (1, 1, 8), "pos_embed": (1, 17, 8)}
    weights = {"patch_embed.proj": (8, 3, 4, 4)}
    for index in range(4):
        for name, shape in (block | {"norm1": (8,), "norm2": (8,)}).items():
            weights[f"blocks.{index}.{name}"] = shape
    for name, shape in weights.items():
        sizes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    rng = np.random.default_rng(0)
    save_file({key: rng.normal(0, 0.3, shape).astype("f") for key, shape in sizes.items()}, path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fusion", "batching"),
    [
        (["ratio", "ratio", "cross_attention", "cross_attention"], "loop"),
        (["ratio", "two_way", "ratio", "two_way"], "vmap"),
    ],
)
def test_a_stack_on_cached_tokens_predicts_as_on_pixels(stripes, tmp_path, fusion, batching):
    write_vit(tmp_path / "vit.safetensors")
    experiment = frozen_vit(stripes, fusion) | {
        "model.pretrained": str(tmp_path / "vit.safetensors"),
        "run": {"stack": 2, "batching": batching},
        "grid": {"train.learning_rate": [0.01, 0.003]},
    }
    trial, _ = pvjax.run(experiment, workdir=tmp_path / "run").trials
    model = pvjax.load(str(tmp_path / "run" / trial.dir))
    assert np.abs(model.saved.variables[0]["params"]["fusion4"]["to_cnn"]["out"]["kernel"]).max()
    assert (foreign.KNOWN in model.saved.variables[0]) == ("two_way" not in fusion)

    task = Classification(plan(load_experiment(experiment, "quick"), {})[0].config)
    logits = model.ensemble.logits([[image] for image in task.dataset.images(task.splits.test)])
    cached = np.load(tmp_path / "run" / trial.dir / "predictions.npz")["test"]
    np.testing.assert_allclose(logits, cached, atol=0.02)
    pytest.importorskip("onnxruntime")
    assert export_onnx(model, tmp_path / "model.onnx") < 1e-3


@pytest.mark.slow
def test_the_example_trains_with_its_alignment_loss(stripes, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    example = importlib.import_module("two_way_fusion")
    assert len(Path(example.__file__).read_text().splitlines()) < 40
    overrides = {f"model.options.{name}": value for name, value in SMALL.items()}
    overrides |= {"model.options.depth": 0, "model.options.cnn": False, "train.optimizer": "sgd"}
    overrides |= {"train.epochs": 4, "train.learning_rate": 0.1}
    experiment = example.EXPERIMENT | {"variants": {"aligned": example.VARIANTS["aligned"]}}
    results = pvjax.run(experiment, data=stripes, seeds=1, workdir=tmp_path, overrides=overrides)
    first, last = results.trials[0].history
    assert last["train_metrics/cosine"] > first["train_metrics/cosine"]
    expected = 2 * 0.1 * (1 - last["train_metrics/cosine"])  # Two stages sow it.
    assert last["train_losses/align"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_the_example_runs_as_a_script(stripes, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    settings = [f"data.source={stripes}", "train.epochs=1", "train.optimizer=sgd"]
    settings += ["model.options.depth=0", "model.options.cnn=false"]
    command = [sys.executable, EXAMPLES / "two_way_fusion.py", *settings]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "9 of 9 trials done" in done.stdout
