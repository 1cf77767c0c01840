"""With the same random weights, our networks give the logits of timm's and torchvision's.

Theirs are stored by parity_references.py.
"""

import json
import runpy
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict, unflatten_dict
from safetensors.numpy import save_file

from pvjax import Backbone
from pvjax.layers.encoder import EncoderBlock
from pvjax.models.table import entry
from pvjax.weights.adapt import adapt
from pvjax.weights.layouts import our_path
from pvjax.weights.pretrained import load_pretrained
from pvjax.weights.sources import read_source

SCRIPT = runpy.run_path(str(Path(__file__).with_name("parity_references.py")))
THEIRS = dict(np.load(SCRIPT["STORED"]))
slow = pytest.mark.slow


def weights(peer):
    return SCRIPT["weights"](json.loads(THEIRS[f"{peer}.layout"].item()))


def images(peer):
    return SCRIPT["images"](*SCRIPT["SIZES"][peer])


def saved(peer, folder):
    save_file(weights(peer), path := folder / f"{peer}.safetensors")
    return str(path)


def assert_same(ours, peer):
    theirs = THEIRS[peer]
    assert np.abs(theirs[0] - theirs[1]).max() > 3e-3, "the output ignores the image"
    print(f"{peer}: largest difference {np.abs(ours - theirs).max():.1e}")
    np.testing.assert_allclose(ours, theirs, atol=1e-4, rtol=0, equal_nan=False)


@pytest.mark.parametrize(
    ("name", "options", "peer"),
    [
        ("resnet18", {}, "resnet18"),
        pytest.param("resnet50", {}, "resnet50", marks=slow),
        ("efficientnet_b0", {}, "efficientnet_b0"),
        pytest.param("efficientnet_b3", {"tensorflow": True}, "tf_efficientnet_b3", marks=slow),
        pytest.param("efficientnet_lite0", {}, "tf_efficientnet_lite0", marks=slow),
        pytest.param("mobilenet_v2", {}, "mobilenetv2_100", marks=slow),
        pytest.param("rdnet_tiny", {}, "rdnet_tiny", marks=slow),
        pytest.param("vit_b16", {}, "vit_base_patch16_224", marks=slow),
        pytest.param("convnext_tiny", {}, "convnext_tiny", marks=slow),
        pytest.param("dinov2_b14", {}, "vit_base_patch14_dinov2", marks=slow),
    ],
)
def test_imported_weights(blank, tmp_path, name, options, peer):
    module, x = entry(name).module.clone(**options), images(peer)
    variables, report = load_pretrained(module, blank(module, x.shape[1:]), saved(peer, tmp_path))
    assert report.fresh == report.unused == ()
    assert_same(jax.jit(module.apply)(variables, x), peer)


class Wrapper(nn.Module):
    model: str

    @nn.compact
    def __call__(self, images):
        return Backbone(self.model, name="trunk")(images)


@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("resnet18", "resnet18"),
        pytest.param("efficientnet_b0", "efficientnet_b0", marks=slow),
        pytest.param("rdnet_tiny", "rdnet_tiny", marks=slow),
        pytest.param("convnext_tiny", "convnext_tiny", marks=slow),
        pytest.param("dinov2_b14", "vit_base_patch14_dinov2", marks=slow),
    ],
)
def test_a_wrapped_backbone_gives_the_maps_of_features_only(blank, tmp_path, name, peer):
    module, x = Wrapper(name), images(peer)
    variables = blank(module, x.shape[1:])
    variables, report = load_pretrained(module, variables, saved(peer, tmp_path), into="trunk")
    maps = jax.device_get(jax.jit(module.apply)(variables, x))
    assert report.fresh == ()
    assert [one.shape[-1] for one in maps] == THEIRS[f"{peer}.channels"].tolist()
    for index, one in enumerate(maps):
        assert_same(one[..., :: SCRIPT["EVERY_CHANNEL"]], f"{peer}.map{index}")


@slow
def test_the_larger_probe_reads_the_tokens_of_dinov2_b(blank, tmp_path):
    module, peer = entry("dinov2_b14_probe").module, "vit_base_patch14_dinov2"
    variables, _ = load_pretrained(module, blank(module, (56, 56, 3)), saved(peer, tmp_path))
    _, state = jax.jit(lambda *x: module.apply(*x, mutable="intermediates"))(
        variables, images(peer)
    )
    assert_same(state["intermediates"]["map1"][0][..., :: SCRIPT["EVERY_CHANNEL"]], f"{peer}.map2")


@slow
def test_the_real_lite0_weights(blank, lite0):
    module = entry("efficientnet_lite0").module.clone(classes=1000)
    variables, _ = load_pretrained(module, blank(module), lite0)
    assert_same(jax.jit(module.apply)(variables, SCRIPT["images"](96, 96)), lite0)


def test_both_branches_of_ctfnet(blank, tmp_path):
    module, x = entry("ctfnet_base").module.clone(ratios=(0,) * 4), images("vit_tokens")
    variables = blank(module, x.shape[1:])
    for guide in ("guide1", "guide2", "guide3", "guide4"):
        variables["params"][guide] = jax.tree.map(np.ones_like, variables["params"][guide])
    for peer in ("vit_tokens", "rdnet_tiny"):
        variables, _ = load_pretrained(module, variables, saved(peer, tmp_path))

    def run(variables, x):
        return module.apply(
            variables, x, capture_intermediates=lambda layer, _: isinstance(layer, EncoderBlock)
        )

    logits, state = jax.jit(run)(variables, x)
    assert_same(logits, "rdnet_tiny")
    (tokens,) = state["intermediates"]["block11"]["__call__"]
    assert_same(tokens[..., :: SCRIPT["EVERY_CHANNEL"]], "vit_tokens")


@pytest.mark.parametrize("name", ["zip.pth", "legacy.pth"])
def test_files_that_torch_wrote(tmp_path, name):
    THEIRS[name].tofile(tmp_path / name)
    base = np.arange(24.0).reshape(2, 3, 4)
    expected = dict.fromkeys(["parameter", "half", "brain"], base.tolist())
    expected |= {"view": base[1, :, 1:].T.tolist(), "count": 3}
    read = read_source(str(tmp_path / name)).tensors
    assert {key: tensor.astype(float).tolist() for key, tensor in read.items()} == expected


def assert_same_by_rules(blank, name, peer, rules):
    """Compare with a network that the importer does not know."""
    module, x = entry(name).module, images(peer)
    tensors = {our_path(key, t.ndim, rules): t for key, t in weights(peer).items()}
    variables = {
        collection: unflatten_dict(
            {
                path: adapt(tensors[path], path, leaf.shape, None)
                for path, leaf in flatten_dict(tree, sep="/").items()
            },
            sep="/",
        )
        for collection, tree in blank(module, x.shape[1:]).items()
    }
    assert_same(jax.jit(module.apply)(variables, x), peer)


@slow
def test_swin(blank):
    block, ours = r"layers.(?P<s>\d).blocks.(\d).", "stage{stage}/block{1}/"
    rules = {
        "patch_embed.proj": "stem",
        "patch_embed.norm": "stem_norm",
        r"layers.(?P<s>\d).downsample.norm": "stage{stage}_merge/norm",
        r"layers.(?P<s>\d).downsample.reduction": "stage{stage}_merge/project",
        block + r"(norm\d)": ours + "{2}",
        block + "attn.relative_position_bias_table": ours + "offset_bias",
        block + "attn.qkv": ours + "attention/qkv",
        block + "attn.proj": ours + "attention/out",
        block + "mlp.fc1": ours + "mlp/expand",
        block + "mlp.fc2": ours + "mlp/project",
        "norm": "head_norm",
        "head.fc": "head",
    }
    assert_same_by_rules(blank, "swin_t", "swin_tiny_patch4_window7_224", rules)


@slow
def test_vgg(blank):
    places = {0: (1, 0), 3: (2, 0), 6: (3, 0), 8: (3, 1), 11: (4, 0), 13: (4, 1), 16: (5, 0)}
    rules = {f"features.{i}": f"stage{s}/block{b}/conv" for i, (s, b) in places.items()}
    rules |= {"features.18": "stage5/block1/conv", "classifier.6": "head"}
    rules |= {"classifier.0": "hidden1", "classifier.3": "hidden2"}
    assert_same_by_rules(blank, "vgg11", "vgg11", rules)


@slow
def test_shufflenet(blank):
    pairs = {"conv1": "stem", "conv5": "stage4"}
    rules = {f"{a}.0": f"{b}/conv" for a, b in pairs.items()} | {"fc": "head"}
    rules |= {f"{a}.1": f"{b}/norm" for a, b in pairs.items()}
    layers = [(1, 0, "side_depthwise"), (1, 2, "side_project")]
    layers += [(2, 0, "mix"), (2, 3, "depthwise"), (2, 5, "project")]
    for stage in (1, 2, 3):
        for branch, i, name in layers:
            theirs, ours = (
                rf"stage{stage + 1}.(\d).branch{branch}",
                f"stage{stage}/block{{0}}/{name}",
            )
            rules |= {f"{theirs}.{i}": f"{ours}/conv", f"{theirs}.{i + 1}": f"{ours}/norm"}
    assert_same_by_rules(blank, "shufflenet_v2", "shufflenet_v2_x1_0", rules)


@slow
def test_inception(blank):
    layers = {f"conv{i}": f"stem{i}" for i in (1, 2, 3)}
    branches = {"1": "conv1", "2.0": "reduce3", "2.1": "conv3", "3.0": "reduce5", "3.1": "conv5"}
    for block in ("3a", "3b", "4a", "4b", "4c", "4d", "4e", "5a", "5b"):
        ours = f"stage{int(block[0]) - 2}/block{'abcde'.index(block[1])}"
        for branch, layer in (branches | {"4.1": "pool"}).items():
            layers[f"inception{block}.branch{branch}"] = f"{ours}/{layer}"
    rules = {f"{a}.conv": f"{b}/conv" for a, b in layers.items()} | {"fc": "head"}
    rules |= {f"{a}.bn": f"{b}/norm" for a, b in layers.items()}
    assert_same_by_rules(blank, "inception_v1", "googlenet", rules)
