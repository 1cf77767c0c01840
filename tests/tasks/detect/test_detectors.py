import jax
import numpy as np
import pytest

from pvjax.errors import InputError
from pvjax.models.build import build
from pvjax.models.cost import cost
from pvjax.tasks.config import TrainConfig
from pvjax.tasks.detect.objective import BoxObjective
from pvjax.tasks.network import Model
from pvjax.tasks.registry import parse_config
from pvjax.train.step import Step


@pytest.mark.parametrize(
    ("name", "published"), [("yolov3_tiny", 8_852_366), ("yolov4", 64_363_101)]
)
def test_parameters_are_the_published_ones(name, published):
    assert cost(build(name, 80), (416, 416, 3)).params == published


@pytest.mark.parametrize(
    ("name", "options", "channels", "backbones", "cells"),
    [
        ("mfnet_small", {"fusion": "differential"}, 6, {"visible", "thermal"}, 9 * 7 + 5 * 4 + 6),
        ("mfnet_small", {"three_scales": False, "strided": False}, 1, {"backbone"}, 5 * 4 + 6),
        ("yolov4_small", {"fusion": "concat"}, 4, {"visible", "thermal"}, 9 * 7 + 5 * 4 + 6),
        ("yolov4_small", {}, 4, {"backbone"}, 9 * 7 + 5 * 4 + 6),
    ],
)
def test_any_size_band_and_fusion(name, options, channels, backbones, cells):
    images = jax.ShapeDtypeStruct((2, 70, 50, channels), "bfloat16")
    found, variables = jax.eval_shape(
        build(name, 3, options).init_with_output, jax.random.key(0), images
    )
    assert (found.classes.shape, found.boxes.dtype) == ((2, 3 * cells, 3), np.float32)
    assert variables["params"].keys() & {"backbone", "visible", "thermal"} == backbones


def test_the_wrong_number_of_anchors_is_named():
    with pytest.raises(InputError, match="anchors needs 9 pairs"):
        cost(build("mfnet_small", 2, {"anchors": [[4, 4]]}), (64, 64, 4))


def test_the_task_follows_the_model_and_refuses_the_keys_of_others():
    config = parse_config({"model": {"name": "mfnet"}}, "x")
    assert (config.task, config.data.source) == ("detect", "synthetic_pairs")
    assert parse_config(config.model_dump(mode="json"), "x") == config
    for values, message in [
        ({"model": {"name": "mfnet"}, "task": "classify"}, "has the task"),
        ({"model": {"name": "mfnet"}, "test": {"flips": "all"}}, "test.flips has no use"),
        ({"augment": {"paste": 0.5}}, "augment.paste has no use"),
    ]:
        with pytest.raises(InputError, match=message):
            parse_config(values, "x")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mfnet", "yolov4_fusion"])
def test_published_sizes_train_and_lower_for_accelerators(name):
    model = Model(build(name, 5), (416, 416, 4))
    pure = Step(model, BoxObjective(), TrainConfig(optimizer="sgd", clip_norm=1))
    shapes, rng = model.shapes(), np.random.default_rng(0)

    def draw(path, leaf):
        if path[-1].key == "kernel":
            fan_in = np.prod(leaf.shape[:-1])
            return rng.standard_normal(leaf.shape, "f") / np.float32(fan_in**0.5)
        return np.full(leaf.shape, path[-1].key in ("scale", "var", "std"), "f")

    state = pure.start(jax.tree.map_with_path(draw, shapes), 0)
    batch = {
        "image": rng.integers(0, 256, (1, 416, 416, 4), np.uint8),
        "boxes": np.float32([[[100, 120, 140, 150], [300, 20, 320, 44]]]),
        "labels": np.int32([[1, 4]]),
    }
    step, rate = jax.jit(pure, donate_argnums=0), {"learning_rate": np.float32(0.003)}
    traced = step.trace(state, batch, rate)
    for platform in ("tpu", "cuda"):
        assert "stablehlo.convolution" in traced.lower(lowering_platforms=(platform,)).as_text()
    totals = [0.0]
    for _ in range(3):
        state, _ = step(state, batch, rate)
        totals.append(float(state.loss))
    first, _, last = np.diff(totals)
    assert 0 < last < first
