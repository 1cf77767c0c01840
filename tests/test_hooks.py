"""A user's own fusion, loss and augmentation, and the errors in them."""

import sys

import flax.linen as nn
import jax
import numpy as np
import pytest

from pvjax.config import plugins
from pvjax.errors import InputError
from pvjax.models.build import build, options_of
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
