"""With the same random weights, our networks give the logits of timm's and torchvision's."""

import jax
import numpy as np
import pytest
from einops import rearrange
from flax.traverse_util import flatten_dict, unflatten_dict
from safetensors.numpy import save_file

from pvjax.layers.encoder import EncoderBlock
from pvjax.models.table import entry
from pvjax.weights.adapt import adapt
from pvjax.weights.layouts import our_path
from pvjax.weights.pretrained import load_pretrained
from pvjax.weights.sources import read_source

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def torch():
    return pytest.importorskip("torch")


@pytest.fixture(scope="module")
def timm():
    return pytest.importorskip("timm")


@pytest.fixture(scope="module")
def torchvision():
    return pytest.importorskip("torchvision")


def images(height, width):
    return np.random.default_rng(0).normal(size=(2, height, width, 3)).astype(np.float32)


def channels_first(torch, x):
    return torch.from_numpy(rearrange(x, "n h w c -> n c h w").copy())


def randomise(torch, peer):
    """Leave nothing at a zero or a one, which would hide a missing or misplaced layer."""
    torch.manual_seed(0)
    for key, tensor in peer.state_dict().items():
        if not tensor.is_floating_point():
            continue
        if tensor.ndim > 1 and key.endswith("weight"):
            tensor.normal_(0, tensor[0].numel() ** -0.5)
        elif key.startswith("layer") and key.endswith("bn3.weight"):
            tensor.uniform_(0.2, 0.4)  # At full gain, ResNet-50's branches amplify rounding.
        elif key.endswith(("weight", "running_var", "gamma")):
            tensor.uniform_(0.7, 1.3)
        else:
            tensor.normal_(0, 0.2)
    return peer.eval()


def calibrate(torch, peer, size):
    """Give BatchNorm the statistics of its input, or the image fades out of a deep network."""
    norms = [m for m in peer.modules() if isinstance(m, torch.nn.BatchNorm2d)]
    if norms:
        for norm in norms:
            norm.momentum = 1.0
            norm.train()
        with torch.no_grad():
            peer(torch.randn(8, 3, *size))
        for norm in norms:
            norm.running_var += 0.01
    return peer.eval()


def arrays(peer):
    return {key: tensor.contiguous().numpy() for key, tensor in peer.state_dict().items()}


def saved(peer, path):
    save_file(arrays(peer), path)
    return str(path)


def assert_same(ours, theirs):
    theirs = theirs.detach().numpy()
    assert np.abs(theirs[0] - theirs[1]).max() > 3e-3, "the output ignores the image"
    print(f"largest difference {np.abs(ours - theirs).max():.1e}")
    np.testing.assert_allclose(ours, theirs, atol=1e-4, rtol=0, equal_nan=False)


@pytest.mark.parametrize(
    ("name", "options", "peer_name", "size"),
    [
        ("resnet18", {}, "resnet18", (64, 40)),
        ("resnet50", {}, "resnet50", (64, 40)),
        ("efficientnet_b0", {}, "efficientnet_b0", (64, 40)),
        ("efficientnet_b3", {"tensorflow": True}, "tf_efficientnet_b3", (64, 40)),
        ("efficientnet_lite0", {}, "tf_efficientnet_lite0", (64, 40)),
        ("mobilenet_v2", {}, "mobilenetv2_100", (64, 40)),
        ("rdnet_tiny", {}, "rdnet_tiny", (64, 32)),
        ("vit_b16", {}, "vit_base_patch16_224", (224, 224)),
    ],
)
def test_imported_weights(torch, timm, blank, tmp_path, name, options, peer_name, size):
    peer = calibrate(torch, randomise(torch, timm.create_model(peer_name, num_classes=6)), size)
    module, x = entry(name).module.clone(**options), images(*size)
    source = saved(peer, tmp_path / "peer.safetensors")
    variables, report = load_pretrained(module, blank(module, x.shape[1:]), source)
    assert report.fresh == report.unused == ()
    assert_same(jax.jit(module.apply)(variables, x), peer(channels_first(torch, x)))


def test_the_real_lite0_weights(torch, timm, blank, lite0):
    peer = timm.create_model("tf_efficientnet_lite0").eval()
    tensors = read_source(lite0).tensors.values()  # The two layouts list them in the same order.
    pairs = zip(peer.state_dict(), tensors, strict=True)
    peer.load_state_dict({key: torch.tensor(tensor) for key, tensor in pairs})
    module, x = entry("efficientnet_lite0").module.clone(classes=1000), images(96, 96)
    variables, _ = load_pretrained(module, blank(module), lite0)
    assert_same(jax.jit(module.apply)(variables, x), peer(channels_first(torch, x)))


def test_both_branches_of_ctfnet(torch, timm, blank, tmp_path):
    vit = randomise(torch, timm.create_model("vit_base_patch16_224", img_size=64))
    rdnet = randomise(torch, timm.create_model("rdnet_tiny", num_classes=6))
    module, x = entry("ctfnet_base").module, images(64, 64)
    variables = blank(module, x.shape[1:]) | {"knobs": {"ratios": np.zeros(4, np.float32)}}
    for guide in ("guide1", "guide2", "guide3", "guide4"):
        variables["params"][guide] = jax.tree.map(np.ones_like, variables["params"][guide])
    for peer in (vit, rdnet):
        variables, _ = load_pretrained(module, variables, saved(peer, tmp_path / "a.safetensors"))

    def run(variables, x):
        return module.apply(
            variables, x, capture_intermediates=lambda layer, _: isinstance(layer, EncoderBlock)
        )

    logits, state = jax.jit(run)(variables, x)
    assert_same(logits, rdnet(channels_first(torch, x)))
    vit.norm = torch.nn.Identity()
    (tokens,) = state["intermediates"]["block11"]["__call__"]
    assert_same(tokens, vit.forward_features(channels_first(torch, x)))


@pytest.mark.parametrize("save", ["zip", "legacy"])
def test_files_that_torch_wrote(torch, tmp_path, save):
    base = torch.arange(24.0).reshape(2, 3, 4)
    tensors = {
        "view": base[1, :, 1:].T,
        "parameter": torch.nn.Parameter(base),
        "half": base.half(),
        "brain": base.bfloat16(),
        "count": torch.tensor(3),
    }
    path = tmp_path / "checkpoint.pth"
    zipped = save == "zip"
    torch.save({"epoch": 1, "state_dict": tensors}, path, _use_new_zipfile_serialization=zipped)
    read = read_source(str(path)).tensors
    assert {k: v.astype(float).tolist() for k, v in read.items()} == {
        k: v.tolist() for k, v in tensors.items()
    }


def assert_same_by_rules(torch, blank, module, peer, rules, size):
    """Compare with a network that the importer does not know."""
    peer, x = calibrate(torch, randomise(torch, peer), size), images(*size)
    tensors = {our_path(key, t.ndim, rules): t for key, t in arrays(peer).items()}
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
    assert_same(jax.jit(module.apply)(variables, x), peer(channels_first(torch, x)))


def test_swin(torch, timm, blank):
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
    peer = timm.create_model("swin_tiny_patch4_window7_224", num_classes=6)
    assert_same_by_rules(torch, blank, entry("swin_t").module, peer, rules, (224, 224))


def test_vgg(torch, torchvision, blank):
    places = {0: (1, 0), 3: (2, 0), 6: (3, 0), 8: (3, 1), 11: (4, 0), 13: (4, 1), 16: (5, 0)}
    rules = {f"features.{i}": f"stage{s}/block{b}/conv" for i, (s, b) in places.items()}
    rules |= {"features.18": "stage5/block1/conv", "classifier.6": "head"}
    rules |= {"classifier.0": "hidden1", "classifier.3": "hidden2"}
    peer = torchvision.models.vgg11(num_classes=6, init_weights=False)
    peer.avgpool, peer.classifier[0] = torch.nn.Identity(), torch.nn.Linear(512 * 2, 4096)
    assert_same_by_rules(torch, blank, entry("vgg11").module, peer, rules, (64, 32))


def test_shufflenet(torch, torchvision, blank):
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
    peer = torchvision.models.shufflenet_v2_x1_0(num_classes=6)
    assert_same_by_rules(torch, blank, entry("shufflenet_v2").module, peer, rules, (64, 40))


def test_inception(torch, torchvision, blank):
    peer = torchvision.models.GoogLeNet(6, aux_logits=False, init_weights=False)
    layers = {f"conv{i}": f"stem{i}" for i in (1, 2, 3)}
    branches = {"1": "conv1", "2.0": "reduce3", "2.1": "conv3", "3.0": "reduce5", "3.1": "conv5"}
    for name, block in peer.named_children():
        if name.startswith("inception"):
            ours = f"stage{int(name[-2]) - 2}/block{'abcde'.index(name[-1])}"
            for branch, layer in (branches | {"4.1": "pool"}).items():
                layers[f"{name}.branch{branch}"] = f"{ours}/{layer}"
            # torchvision departs from the paper here, in one pool and in BatchNorm's epsilon.
            conv = block.branch3[1].conv
            block.branch3[1].conv = torch.nn.Conv2d(
                conv.in_channels, conv.out_channels, 5, padding=2, bias=False
            )
    peer.maxpool4 = torch.nn.MaxPool2d(3, 2, ceil_mode=True)
    for layer in peer.modules():
        layer.eps = 1e-5
    rules = {f"{a}.conv": f"{b}/conv" for a, b in layers.items()} | {"fc": "head"}
    rules |= {f"{a}.bn": f"{b}/norm" for a, b in layers.items()}
    assert_same_by_rules(torch, blank, entry("inception_v1").module, peer, rules, (64, 64))
