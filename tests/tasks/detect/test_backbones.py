import functools
import json

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict
from safetensors.numpy import save_file

import pvjax
from pvjax import ops
from pvjax.cli import main
from pvjax.errors import InputError
from pvjax.layers.stage import Stage
from pvjax.models.build import build
from pvjax.models.classifiers import CLASSIFIERS
from pvjax.models.cost import cost
from pvjax.models.features import Features
from pvjax.tasks.detect.task import Detection
from pvjax.tasks.detect.weights import for_each_branch
from pvjax.tasks.registry import parse_config
from pvjax.train.doubts import training_doubts


def shapes_of(module, *shape):
    with ops.stock():
        images = jax.ShapeDtypeStruct((1, *shape), "f")
        return jax.eval_shape(
            lambda x: module.init_with_output(jax.random.key(0), x, False), images
        )


def smallest_of_each_kind():
    names = sorted(CLASSIFIERS, key=lambda name: name.endswith(("_small", "_tiny")))
    return list({type(CLASSIFIERS[name].module): name for name in names}.values())


@pytest.mark.parametrize("name", smallest_of_each_kind())
def test_every_kind_of_classifier_gives_maps_and_builds_no_head(name):
    maps, variables = shapes_of(
        Stage([functools.partial(Features, CLASSIFIERS[name].module, None)]), 70, 50, 1
    )
    assert maps and all(x.ndim == 4 for x in maps)
    assert variables.keys() <= {"params", "batch_stats"}
    layers = variables["params"]["block0"]
    assert not any(layer.startswith(("head", "hidden", "feature_norm")) for layer in layers)


@pytest.mark.parametrize(
    ("detector", "options", "channels", "branches"),
    [
        ("mfnet_small", {"backbone": "resnet18_small", "last_stride": 16}, 4, 2),
        ("yolov4_small", {"backbone": "vit_b16_small"}, 4, 1),
    ],
)
def test_the_neck_gets_its_strides_and_the_cost_is_whole(detector, options, channels, branches):
    module = build(detector, 3, options)
    found, variables = shapes_of(module, 70, 50, channels)
    assert found.classes.shape == (1, 3 * (9 * 7 + 5 * 4 + 3 * 2), 3)
    params = flatten_dict(variables["params"])
    assert len({path[0] for path in params} & {"backbone", "visible", "thermal"}) == branches
    assert not any("stage4" in path for path in params)
    assert cost(module, (70, 50, channels)).params == sum(x.size for x in params.values())


@pytest.mark.parametrize(
    ("options", "message"),
    [({"backbone": "u2net"}, "backbone"), ({"backbone": "resnet18", "top_hat": 9}, "top_hat")],
)
def test_what_cannot_serve_is_named(options, message):
    with pytest.raises(InputError, match=message):
        cost(build("mfnet_small", 2, options), (64, 64, 1))


@pytest.fixture(scope="module")
def timm(tmp_path_factory):
    """Random weights of resnet18_small in timm's layout: their tensors, and their file."""
    rng, kernels = np.random.default_rng(0), {("conv1", "bn1"): (24, 3, 7, 7)}
    for stage, (a, b) in enumerate([(24, 24), (24, 48), (48, 96), (96, 192)], 1):
        block = f"layer{stage}.0."
        kernels[f"{block}conv1", f"{block}bn1"] = (b, a, 3, 3)
        kernels[f"{block}conv2", f"{block}bn2"] = (b, b, 3, 3)
        if a != b:
            kernels[f"{block}downsample.0", f"{block}downsample.1"] = (b, a, 1, 1)
    tensors = {}
    for (conv, norm), shape in kernels.items():
        tensors[f"{conv}.weight"] = np.float32(rng.normal(0, np.prod(shape[1:]) ** -0.5, shape))
        for leaf, level in {"weight": 1, "bias": 0, "running_mean": 0, "running_var": 1}.items():
            tensors[f"{norm}.{leaf}"] = np.float32(rng.normal(level, 0.05, shape[0]))
    save_file(tensors, path := tmp_path_factory.mktemp("timm") / "resnet.safetensors")
    return tensors, str(path)


def task_on(data, **model):
    settings = {"data.source": str(data), "model": {"name": "mfnet_small"} | model}
    return Detection(parse_config(settings | {"augment.window": 32}, "test"))


@pytest.mark.slow
def test_one_band_alone_takes_weights_and_adapters(data, timm):
    model = {"options": {"backbone": "resnet18_small"}, "pretrained": {"visible": timm[1]}}
    task = task_on(data, **model, lora={"rank": 2, "layers": "visible/stage4"})
    params = task.starting_variables(task.model.shapes())["params"]
    stem = timm[0]["conv1.weight"].transpose(2, 3, 1, 0)
    np.testing.assert_array_equal(params["visible"]["stem"]["conv"]["kernel"], stem)
    assert isinstance(params["thermal"]["stem"]["conv"]["kernel"], jax.ShapeDtypeStruct)
    assert set(params["lora_adapters"]["visible"]) == {"stage4"}


def test_both_bands_start_from_the_pretrained_weights(data, timm):
    task = task_on(data, options={"backbone": "resnet18_small"}, pretrained=timm[1])
    started = task.starting_variables(task.model.shapes())
    stem, stats = timm[0]["conv1.weight"].transpose(2, 3, 1, 0), started["batch_stats"]
    for band, kernel in {"visible": stem, "thermal": stem.sum(2, keepdims=True)}.items():
        np.testing.assert_allclose(started["params"][band]["stem"]["conv"]["kernel"], kernel)
        found = stats[band]["stage4"]["block0"]["conv2"]["norm"]["var"]
        np.testing.assert_equal(found, timm[0]["layer4.0.bn2.running_var"])
    np.testing.assert_allclose(started["pixels"]["mean"], [0.485, 0.456, 0.406, 0.449], atol=1e-6)


def test_a_trained_classifier_starts_both_bands():
    stem = np.arange(24.0).reshape(2, 2, 3, 2)
    earlier = {"params": {"stem": {"kernel": stem}}, "pixels": {}}
    bands = {"visible": stem, "thermal": stem[:, :, :1]}
    fresh = {"params": {band: {"stem": {"kernel": 0 * x}} for band, x in bands.items()}}
    found = for_each_branch(earlier, fresh)
    np.testing.assert_equal(found["params"]["visible"], earlier["params"])
    np.testing.assert_equal(found["params"]["thermal"]["stem"]["kernel"][:, :, 0], stem.sum(2))
    assert "pixels" not in found


def test_a_stacked_stem_keeps_the_rgb_filters_as_timm_does(data, timm):
    options = {"backbone": "resnet18_small", "fusion": "stacked"}
    task = task_on(data, options=options, pretrained=timm[1])
    stem = task.starting_variables(task.model.shapes())["params"]["backbone"]["stem"]
    expected = 0.75 * np.tile(timm[0]["conv1.weight"], (1, 2, 1, 1))[:, :4]
    np.testing.assert_allclose(stem["conv"]["kernel"], expected.transpose(2, 3, 1, 0))
    assert training_doubts(task) == []
    frozen = task_on(data, options=options, pretrained=timm[1], freeze="*/stem")
    assert "cannot tell heat from red" in training_doubts(frozen)[0]


@pytest.mark.parametrize("channels", [1, 3])
def test_an_earlier_model_keeps_its_colour_filters_or_has_none_and_warns(data, capsys, channels):
    stem = np.arange(8.0 * channels).reshape(2, 2, channels, 2)
    fresh = {"params": {"backbone": {"stem": {"kernel": np.zeros((2, 2, 4, 2))}}}}
    task = task_on(data, options={"fusion": "stacked"}, freeze="*/stem", start_from="earlier")
    adapted = task.adapt({"params": {"stem": {"kernel": stem}}, "pixels": {}}, fresh)
    expected = np.tile(stem, (1, 1, 4, 1))[:, :, :4] * channels / 4
    np.testing.assert_allclose(adapted["params"]["backbone"]["stem"]["kernel"], expected)
    assert ("never tell the bands apart" in capsys.readouterr().err) == (channels == 1)


def test_weights_without_a_backbone_and_positions_in_a_window_are_refused(data, timm):
    with pytest.raises(InputError, match=r"Name that classifier in model\.options\.backbone"):
        task_on(data, pretrained=timm[1]).starting_variables({})
    with pytest.raises(InputError, match=r"Set augment\.window = none"):
        task_on(data, options={"backbone": "vit_b16_small"})


@pytest.mark.slow
@pytest.mark.parametrize("cached", [True, False])
def test_a_backbone_trains_frozen_or_not_and_exports(data, timm, tmp_path, cached):
    settings = ["model.options={backbone='resnet18_small', last_stride=16, dense=false}"]
    settings += [f"model.pretrained={timm[1]}", "train.optimizer=adamw", "train.epochs=30"]
    settings += ["train.eval_every=30", "train.learning_rate=0.01", "data.subsets.odd=*[13579].png"]
    settings += ["model.freeze=['*/stem', '*/stage*']", "train.views=4"] * cached
    command = ["train", "--model", "mfnet_small", "--data", data, "--workdir", tmp_path / "run"]
    assert main([*map(str, command), "--set", *settings]) == 0
    [trial] = json.loads((tmp_path / "run/results.json").read_text())["trials"]
    assert min(trial["metrics"]["map50"], trial["metrics"]["map50@odd"]) > 0.7
    model = pvjax.load(tmp_path / "run")
    stem = model.saved.variables[0]["params"]["visible"]["stem"]["conv"]["kernel"]
    assert np.array_equal(stem.transpose(3, 2, 0, 1), timm[0]["conv1.weight"]) == cached
    if cached:
        scored = model.evaluate(str(data), None, None).document["metrics"]
        assert scored["map50"] == pytest.approx(trial["metrics"]["map50"], abs=0.02)
        pytest.importorskip("onnxruntime")
        assert main(["export", str(tmp_path / "run"), "--out", str(tmp_path / "m.onnx")]) == 0
