"""A user's own fusion, loss and augmentation, and the errors in them."""

import sys
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
import pytest

import pvjax
from pvjax.cli import main
from pvjax.config import plugins
from pvjax.errors import InputError
from pvjax.models.build import build, options_of
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.plan import plan
from pvjax.train.feature_cache.trunk import find_trunk


class Gate(nn.Module):
    bias: float = 0.0

    @nn.compact
    def __call__(self, first, second, train):
        gate = nn.Dense(1)(nn.BatchNorm(not train)(second))
        return first + nn.sigmoid(gate + self.bias) * second


class Wider(nn.Module):
    def __call__(self, first, second, train):
        return jax.numpy.concatenate([first, second], -1)


GATE = {"fusion": plugins.path_of(Gate), "fusion_options": {"bias": -1.0}}


def shapes(module, channels=4):
    return jax.eval_shape(module.init, jax.random.key(0), np.zeros((1, 32, 32, channels), "f"))


@pytest.mark.parametrize("model", ["ctfnet_tiny", "mfnet_small", "yolov4_small"])
def test_a_fusion_is_a_layer_and_is_stored_by_name(model):
    module = build(model, 2, GATE)
    assert "Dense_0" in shapes(module)["params"]["fusion1"]
    assert options_of(module).items() >= GATE.items()
    assert {build(model, 2, options_of(module))} == {module}


@pytest.mark.slow
def test_a_fusion_trains_beside_the_cached_trunk():
    freeze = ("embedding", "block*", "pool*")
    small = {"depth": 1, "width": 12}
    plain, gated = (
        find_trunk(build("ctfnet_dinov2", 2, small | options), freeze, (56, 56, 3))
        for options in ({}, GATE)
    )
    assert (gated.layers, gated.weights) == (plain.layers, plain.weights)


def test_a_class_that_a_notebook_defines_again_is_another_model(monkeypatch):
    modules = set()
    for kind in (Gate, Wider):
        monkeypatch.setattr(sys.modules["__main__"], "Gate", kind, raising=False)
        modules.add(build("ctfnet_tiny", 2, {"fusion": "__main__:Gate"}))
    assert len(modules) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fusion": "adaptve"}, "Did you mean 'adaptive'"),
        ({"fusion": "this:Gate"}, "never imports code.*--import"),
        ({"fusion": "sys:exit"}, "subclass of flax"),
        (GATE | {"fusion_options": {"bais": 1}}, "Did you mean 'model.options.fusion_options.bias"),
        (GATE | {"fusion_options": 3}, "Give each by name"),
        ({"fusion_options": {"bias": 1}}, "unknown key"),
        ({"fusion": plugins.path_of(Wider)}, "one array of their shape"),
    ],
)
def test_a_wrong_fusion_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        shapes(build("ctfnet_tiny", 2, options))
    assert "this" not in sys.modules


class Typo(nn.Module):
    classes: int
    only_in_training: bool = False

    @nn.compact
    def __call__(self, x, train=False):
        if train or not self.only_in_training:
            x = x.meen()
        return nn.Dense(self.classes)(x.mean((1, 2)))


def line_of(text):
    lines = Path(__file__).read_text().split("\n")
    return f"{__file__}:{1 + next(i for i, line in enumerate(lines) if line.strip() == text)}"


@pytest.mark.parametrize("debug", [[], ["--debug"]])
def test_an_error_names_its_line_and_debug_adds_the_traceback(stripes, capsys, debug):
    model = ["--model", plugins.path_of(Typo), "--data", str(stripes), "--dry-run"]
    assert main(["train", *model, *debug]) == 2
    said = capsys.readouterr().err
    assert "meen" in said and f", at {line_of('x = x.meen()')}" in said
    assert ("Traceback" in said) == bool(debug)


def test_a_mistake_in_training_mode_is_found_before_any_work(stripes, tmp_path):
    settings = {"model.name": plugins.path_of(Typo), "model.options.only_in_training": True}
    with pytest.raises(InputError, match=line_of("x = x.meen()")):
        pvjax.run(settings, data=stripes, workdir=tmp_path)


def test_a_failed_trial_keeps_its_traceback(tiny, tmp_path):
    def log(trial, step, metrics):
        return metrics["absent"]

    [trial] = pvjax.run(tiny, workdir=tmp_path, callbacks=[log]).trials
    assert trial.status == "failed" and line_of('return metrics["absent"]') in trial.error
    assert 'metrics["absent"]' in (tmp_path / trial.dir / "traceback.txt").read_text()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("\nclass Net(:\n", r"SyntaxError.*broken.py:2\). Fix that line"),
        ("\n\nimport absent_module\n", r"absent_module.*broken.py:3\). Fix that line"),
        (None, r"No module named 'broken'\). Install it"),
    ],
)
def test_a_module_that_cannot_be_imported(tmp_path, monkeypatch, source, message):
    if source:
        (tmp_path / "broken.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=message):
        pvjax.run({"model.name": "broken:Net"})


def test_python_may_give_a_hook_itself_in_place_of_its_name():
    grid = {"grid": {"model": {"options.fusion": ["mean", Gate]}}, "model.options.depth": 1}
    fusions = [t.config.model.options["fusion"] for t in plan(load_experiment(grid, "quick"), {})]
    assert fusions == ["mean", GATE["fusion"]]
