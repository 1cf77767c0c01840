"""Pretrained networks inside a user's model. test_parity.py compares their maps with timm's."""

import json

import flax.linen as nn
import jax
import numpy as np
import pytest
from safetensors.numpy import load_file, save_file

import pvjax
from pvjax.errors import InputError
from pvjax.layers.basic import tap
from pvjax.models.build import build
from pvjax.models.resnet import ResNet
from pvjax.models.vit import ViT
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.plan import plan
from pvjax.tasks.classify.task import Classification
from pvjax.tasks.config import Pretrained
from pvjax.tasks.registry import parse_config
from pvjax.weights.pretrained import load_pretrained

SMALL = {"patch": 4, "width": 8, "depth": 2, "heads": 1}


class Pooled(nn.Module):
    classes: int = 3
    model: str = "vit_b16"
    out_indices: tuple[int, ...] | None = None

    @nn.compact
    def __call__(self, images, train=False):
        maps = pvjax.Backbone(self.model, self.out_indices, SMALL, name="vit")(images, train)
        return nn.Dense(self.classes, name="out")(nn.BatchNorm(not train)(maps[-1].max((1, 2))))


class Twins(nn.Module):
    """A backbone on the image, and a whole ViT on its upper half."""

    classes: int = 3

    @nn.compact
    def __call__(self, images, train=False):
        maps = pvjax.Backbone("vit_b16", options=SMALL, name="whole")(images, train)
        return ViT(3, **SMALL, name="half")(images[:, :8]) + maps[-1].mean()


class Gated(ViT):
    """Adds a parameter and a layer to its parent."""

    @nn.compact
    def __call__(self, images, train=False):
        gain = self.param("lora_a", nn.initializers.ones, (1,))
        return nn.Dense(self.classes, name="extra")(gain * super().__call__(images, train))


def map_shapes(backbone, size=(64, 64)):
    images = jax.ShapeDtypeStruct((2, *size, 3), np.float32)
    maps, variables = jax.eval_shape(backbone.init_with_output, jax.random.key(0), images)
    return [x.shape[1:] for x in maps], set(variables.get("params", ()))


def test_layers_after_the_last_chosen_map_are_not_built():
    shapes, layers = map_shapes(pvjax.Backbone("resnet18", out_indices=[-3, 1]))
    assert (shapes, layers) == ([(8, 8, 128), (16, 16, 64)], {"stem", "stage1", "stage2"})
    assert "stage8" not in map_shapes(pvjax.Backbone("efficientnet_b0"))[1]
    assert "stage2" not in map_shapes(pvjax.Backbone("convnext_tiny", [0]))[1]


def test_a_users_classifier_gives_the_maps_that_it_taps():
    class Tapped(nn.Module):
        classes: int

        @nn.compact
        def __call__(self, x, train=False):
            x = tap(self, "map1", nn.Conv(5, (3, 3), 2, name="conv")(x))
            return nn.Dense(self.classes)(x.mean((1, 2)))

    pvjax.register_model("tapped", Tapped)
    assert map_shapes(pvjax.Backbone("tapped")) == ([(32, 32, 5)], {"conv"})


def test_a_subclass_that_computes_other_maps_is_not_taken_for_its_parent():
    class Other(ResNet):
        @nn.compact
        def __call__(self, x, train=False):
            return tap(self, "map1", x).mean((1, 2))

    class Tapping(Other):
        feature_maps = None

    pvjax.register_model("other", Other)
    pvjax.register_model("tapping", Tapping)
    with pytest.raises(InputError, match=r"lists stem.*feature_maps = None"):
        map_shapes(pvjax.Backbone("other"))
    assert map_shapes(pvjax.Backbone("tapping"))[0] == [(64, 64, 3)]


@pytest.mark.parametrize("into", ["vit", None])
def test_a_backbone_is_loaded_and_the_new_layers_are_listed(blank, small_vit, into):
    module = Pooled(out_indices=(0,))
    variables, report = load_pretrained(module, blank(module), small_vit, into=into)
    kernel = variables["params"]["vit"]["block0"]["mlp"]["expand"]["kernel"]
    np.testing.assert_array_equal(kernel, load_file(small_vit)["blocks.0.mlp.fc1.weight"].T)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(variables["params"]["vit"]))
    assert "into vit. Left as they were: BatchNorm_0, out. Not used: " in report.summary()


def test_each_submodule_gets_positions_for_its_own_input(blank, small_vit):
    variables = blank(Twins(), (16, 24, 3))
    both, report = load_pretrained(Twins(), variables, small_vit, (16, 24))
    assert (report.into, report.fresh) == (
        ("whole", "half"),
        ("half/head/bias", "half/head/kernel"),
    )
    assert both["params"]["half"]["embedding"]["positions"].shape == (1 + 2 * 6, 8)
    _, report = load_pretrained(Twins(), variables, small_vit, (16, 24), into="half")
    assert {path.split("/")[0] for path in report.loaded} == {"half"}


def test_a_subclass_keeps_its_new_parameters_fresh(blank, small_vit):
    module = Gated(3, **SMALL)
    _, report = load_pretrained(module, blank(module), small_vit)
    assert {path.split("/")[0] for path in report.fresh} == {"lora_a", "extra", "head"}


@pytest.mark.parametrize(
    "module",
    [
        Pooled(),
        Gated(3, **SMALL),
        build("dinov2_s14_probe", 3, {"patch": 4, "width": 8, "scaled": False, "heads": 1}),
    ],
    ids=["backbone", "subclass", "probe"],
)
def test_a_file_that_lacks_a_tensor_is_refused(blank, small_vit, tmp_path, module):
    tensors = load_file(small_vit)
    del tensors["blocks.1.attn.proj.bias"]
    save_file(tensors, tmp_path / "short.safetensors")
    with pytest.raises(InputError, match=r"it lacks (vit/)?block1/attention/out\."):
        load_pretrained(module, blank(module), str(tmp_path / "short.safetensors"))


def test_a_deeper_file_is_refused_even_if_the_backbone_stops_early(blank, write_vit, tmp_path):
    module = Pooled(out_indices=(0,))
    with pytest.raises(InputError, match=r"the model lacks blocks\.2"):
        load_pretrained(module, blank(module), write_vit(tmp_path, depth=3))


def test_a_table_and_a_list_of_sources_replace_each_other():
    variants = {
        "table": {"model.pretrained": {"vit": "b", "cnn": "c"}},
        "unset": {"model.pretrained": {"vit": None}},
    }
    experiment = load_experiment({"model.pretrained": "a", "variants": variants}, "quick")
    table, unset = (trial.config.model.pretrained_entries for trial in plan(experiment, {}))
    assert (table, unset) == ((Pretrained("c", "cnn"), Pretrained("b", "vit")), ())
    for trial in plan(experiment, {"model.pretrained": "d"}):
        assert trial.config.model.pretrained_entries == (Pretrained("d"),)


LINE = r"test_backbone\.py:\d+"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"options.model": "vit-b16"}, rf"{LINE}.*Did you mean 'vit_b16'"),
        ({"options.model": "mfnet"}, rf"{LINE}.*the name of a classifier"),
        ({"options.model": "resnet18"}, rf"{LINE}.*option of resnet18 'options\.patch'"),
        ({"options.out_indices": [2]}, rf"{LINE}.*has 2 feature maps.*from 0 to 1"),
        ({"pretrained.vti": "FILE"}, "unknown submodule.*Did you mean 'vit'"),
        ({"pretrained.vit": "SHALLOW"}, rf"Backbone vit, at .*{LINE}.*it lacks vit/block1"),
    ],
)
def test_a_mistake_names_its_variant_and_line_before_any_trial_trains(
    stripes, small_vit, write_vit, tmp_path, change, message
):
    files = {"FILE": small_vit, "SHALLOW": write_vit(tmp_path, depth=1)}
    bad = {f"model.{key}": files.get(str(value), value) for key, value in change.items()}
    experiment = {"model.name": Pooled, "variants": {"good": {}, "bad": bad}}
    with pytest.raises(InputError, match=f"variant bad: .*{message}"):
        pvjax.run(experiment, data=stripes, workdir=tmp_path / "run")
    assert not list(tmp_path.glob("run/good*"))


@pytest.mark.slow
@pytest.mark.parametrize("batching", ["vmap", "loop"])
def test_a_frozen_backbone_is_cached_in_a_stack_and_saved_with_the_model(
    stripes, small_vit, tmp_path, batching
):
    from pvjax.export.onnx import export_onnx

    experiment = {
        "model": {"name": Pooled, "pretrained": {"vit": small_vit}, "freeze": "vit"},
        "train": {"views": 2, "epochs": 8, "batch_size": 16},
        "test.flips": "mirror",
        "run": {"stack": 2, "batching": batching},
        "grid": {"train.learning_rate": [0.05, 0.1]},
    }
    trial, _ = pvjax.run(experiment, data=stripes, workdir=tmp_path / "run").trials
    assert trial.trainable_params == 2 * 8 + 8 * 3 + 3
    folder = tmp_path / "run" / trial.dir
    [about] = folder.glob("checkpoints/*/about/metadata")
    assert "block0" not in str(json.loads(about.read_bytes())["packed"])

    # The features are what the head reads: with its weights they give the predictions.
    model = pvjax.load(folder)
    head, features = model.saved.variables[0]["params"]["out"], model.features(stripes)
    logits = features @ head["kernel"] + head["bias"]
    expected = jax.nn.softmax(logits / model.saved.description.calibration.temperature)
    found = [[p.probabilities[name] for name in model.classes] for p in model.predict(stripes)]
    assert features.shape == (90, 8)
    np.testing.assert_allclose(found, expected, atol=1e-4)

    # On pixels, the saved model gives the logits that the trial had on float16 features.
    task = Classification(parse_config(trial.settings, "the test"))
    logits = model.features(task.dataset.images(task.splits.test)) @ head["kernel"] + head["bias"]
    np.testing.assert_allclose(logits, np.load(folder / "predictions.npz")["test"], atol=0.03)
    assert logits.std(0).min() > 0.3

    # The stored plan, with its table of sources, launches again and finds nothing to do.
    assert pvjax.run(tmp_path / "run", workdir=tmp_path / "run").trials[0] == trial
    pytest.importorskip("onnxruntime")
    assert export_onnx(model, tmp_path / "model.onnx") < 1e-4
