"""The hub's real weights give the outputs that Transformers gave, within 1e-4."""

import json
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

from pvjax import Backbone, ops
from pvjax.errors import InputError
from pvjax.layers.encoder import EncoderBlock
from pvjax.models.build import build
from pvjax.weights.pretrained import load_pretrained

SCRIPT = runpy.run_path(str(Path(__file__).with_name("hub_references.py")))
REFERENCES = json.loads(SCRIPT["STORED"].read_text())
IMAGENET_MEAN = (0.485, 0.456, 0.406)


def load(blank, module, repository, size):
    try:
        return load_pretrained(module, blank(module, (*size, 3)), f"hf:{repository}", size)
    except InputError as error:
        if str(error).startswith("cannot download"):
            pytest.skip(f"the hub does not serve {repository} here")
        raise


def assert_as_stored(name, function, variables, size):
    with ops.stock():  # Quicker to compile. The tests of `ops` hold the two forms equal.
        ours = SCRIPT["sample"](jax.jit(function)(variables, SCRIPT["picture"](*size)))
    print(f"{name}: largest difference {np.abs(ours - REFERENCES[name]).max():.1e}")
    np.testing.assert_allclose(ours, REFERENCES[name], atol=1e-4, rtol=0, equal_nan=False)


@pytest.mark.parametrize(
    ("name", "repository", "size", "mean"),
    [
        ("vit_b16", "google/vit-base-patch16-224", (224, 224), (0.5, 0.5, 0.5)),
        ("resnet50", "microsoft/resnet-50", (96, 64), IMAGENET_MEAN),
    ],
)
def test_imagenet_logits(blank, name, repository, size, mean):
    module = build(name, 1000)
    variables, report = load(blank, module, repository, size)
    assert (report.fresh, report.unused, report.mean) == ((), (), mean)
    assert_as_stored(name, module.apply, variables, size)


def test_the_class_token_of_dinov2(blank):
    module = build("dinov2_s14", 384)
    variables, report = load(blank, module, "facebook/dinov2-small", (224, 224))
    assert (set(report.fresh), report.mean) == ({"head/kernel", "head/bias"}, IMAGENET_MEAN)
    variables["params"]["head"] = {"kernel": np.eye(384, dtype="f"), "bias": np.zeros(384, "f")}
    assert_as_stored("dinov2_s14", module.apply, variables, (224, 224))


def test_dinov2_as_the_branch_of_ctfnet_on_an_oblong_image(blank):
    module = build("ctfnet_dinov2", 6)
    variables, _ = load(blank, module, "facebook/dinov2-small", (84, 112))

    def third_tokens(variables, images):
        _, state = module.apply(
            variables, images, capture_intermediates=lambda at, _: isinstance(at, EncoderBlock)
        )
        return state["intermediates"]["block8"]["__call__"][0]

    assert_as_stored("ctfnet_dinov2", third_tokens, variables, (84, 112))


def test_a_backbones_map_is_the_hidden_state_of_dinov2(blank):
    module = Backbone("dinov2_s14", out_indices=[8])
    variables, _ = load(blank, module, "facebook/dinov2-small", (84, 112))
    with ops.stock():
        [patches] = jax.jit(module.apply)(variables, SCRIPT["picture"](84, 112))
    # Of the stored values only the first is of the class token, which a map does not hold.
    ours = SCRIPT["sample"](np.concatenate([np.zeros(384), np.ravel(patches)]))
    np.testing.assert_allclose(ours[1:], REFERENCES["ctfnet_dinov2"][1:], atol=1e-4, rtol=0)


def test_a_resnet_beside_ctfnets_cnn_has_the_classifiers_weights(blank):
    module, repository = build("ctfnet_tiny", 6, {"backbone": "resnet18"}), "timm/resnet18.a1_in1k"
    fused, _ = load(blank, module, repository, (64, 64))
    alone, _ = load(blank, build("resnet18", 6), repository, (64, 64))
    del alone["params"]["head"]
    for kind in ("params", "batch_stats"):
        jax.tree.map(np.testing.assert_array_equal, fused[kind]["backbone"], alone[kind])
