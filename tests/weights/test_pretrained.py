"""The importer, without PyTorch."""

import json

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict
from PIL import Image
from safetensors.numpy import save_file
from sklearn.datasets import load_sample_image

from pvjax.errors import InputError
from pvjax.models.resnet import ResNet
from pvjax.models.table import entry
from pvjax.models.vit import ViT
from pvjax.weights.pretrained import load_matching, load_pretrained

RESNET = ResNet(classes=3, blocks=(1,), bottleneck=False, width=4)
VIT = ViT(classes=3, patch=4, width=8, depth=1, heads=1, expansion=1)


def random(shapes):
    rng = np.random.default_rng(0)
    return {key: rng.normal(size=shape).astype(np.float32) for key, shape in shapes.items()}


def resnet_tensors(blocks=1, classes=3):
    shapes = {"conv1.weight": (4, 3, 7, 7), "fc.weight": (classes, 4), "fc.bias": (classes,)}
    layers = [(f"layer1.{b}.", i) for b in range(blocks) for i in (1, 2)]
    shapes |= {f"{block}conv{i}.weight": (4, 4, 3, 3) for block, i in layers}
    for block, i in [("", 1), *layers]:
        for leaf in ("weight", "bias", "running_mean", "running_var", "num_batches_tracked"):
            shapes[f"{block}bn{i}.{leaf}"] = (4,)
    return random(shapes)


def vit_tensors():
    """A table of 4×4 positions, whose first channel is the row and whose second is the column."""
    weights = {"patch_embed.proj": (8, 3, 4, 4), "norm": (8,), "head": (3, 8)}
    weights |= {"blocks.0.norm1": (8,), "blocks.0.norm2": (8,), "blocks.0.attn.qkv": (24, 8)}
    weights |= {f"blocks.0.{name}": (8, 8) for name in ("attn.proj", "mlp.fc1", "mlp.fc2")}
    tensors = random(
        {f"{name}.weight": shape for name, shape in weights.items()}
        | {f"{name}.bias": shape[:1] for name, shape in weights.items()}
        | {"cls_token": (1, 1, 8), "pos_embed": (1, 17, 8)}
    )
    tensors["pos_embed"][0, 1:, 0], tensors["pos_embed"][0, 1:, 1] = np.divmod(np.arange(16), 4)
    return tensors


@pytest.fixture
def save(tmp_path):
    def write(tensors):
        save_file(tensors, tmp_path / "weights.safetensors")
        return str(tmp_path / "weights.safetensors")

    return write


def test_every_tensor_lands_in_its_place(blank, save):
    tensors, before = resnet_tensors(), blank(RESNET) | {"knobs": {"ratio": 2}}
    variables, report = load_pretrained(RESNET, before, save(tensors))
    kernel = variables["params"]["stage1"]["block0"]["conv2"]["conv"]["kernel"]
    assert kernel[0, 1, 2, 3] == tensors["layer1.0.conv2.weight"][3, 2, 0, 1]
    assert (variables["batch_stats"]["stem"]["norm"]["var"] == tensors["bn1.running_var"]).all()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(variables))
    assert variables["knobs"] == {"ratio": 2}
    assert np.isnan(before["params"]["head"]["bias"]).all()
    assert (report.fresh, report.unused, report.mean) == ((), (), (0.485, 0.456, 0.406))


def test_a_head_of_another_size_stays_fresh(blank, save):
    variables, report = load_pretrained(RESNET, blank(RESNET), save(resnet_tensors(classes=10)))
    assert np.isnan(variables["params"]["head"]["kernel"]).all()
    assert set(report.fresh) == {"head/kernel", "head/bias"}
    assert report.summary().endswith("Left as they were: head. Not used: fc.")


@pytest.mark.parametrize("channels", [1, 4])
def test_a_stem_for_other_channels_is_adapted_as_in_timm(blank, save, channels):
    tensors = resnet_tensors()
    variables, _ = load_pretrained(RESNET, blank(RESNET, (8, 8, channels)), save(tensors))
    kernel = variables["params"]["stem"]["conv"]["kernel"]
    assert kernel.shape == (7, 7, channels, 4)
    rgb = tensors["conv1.weight"].transpose(2, 3, 1, 0)
    expected = rgb.sum(2, keepdims=True) if channels == 1 else 0.75 * rgb[:, :, [0, 1, 2, 0]]
    np.testing.assert_allclose(kernel, expected, atol=1e-6)


@pytest.mark.parametrize(("size", "given"), [((24, 24), None), ((32, 8), (32, 8))])
def test_positions_are_resized_to_the_grid(blank, save, size, given):
    tensors = vit_tensors()
    variables, _ = load_pretrained(VIT, blank(VIT, (*size, 3)), save(tensors), given)
    positions = variables["params"]["embedding"]["positions"]
    assert (positions[0] == tensors["pos_embed"][0, 0]).all()
    rows, columns = positions[1:, :2].T.reshape(2, size[0] // 4, size[1] // 4)
    assert (np.diff(rows, axis=0) > 0).all() and np.ptp(rows, axis=1).max() < 1e-5
    assert (np.diff(columns, axis=1) > 0).all() and np.ptp(columns, axis=0).max() < 1e-5


def test_an_oblong_grid_needs_the_image_size(blank, save):
    with pytest.raises(InputError, match="Give the image size"):
        load_pretrained(VIT, blank(VIT, (40, 24, 3)), save(vit_tensors()))


def test_a_vit_loads_into_its_branch_of_ctfnet_alone(blank, save):
    module = entry("ctfnet_tiny").module.clone(classes=3, patch=4, width=8, heads=1, expansion=1)
    _, report = load_pretrained(module, blank(module), save(vit_tensors()))
    assert {path.split("/")[0] for path in report.loaded} == {"embedding", "block0"}


def test_the_normalisation_comes_from_the_config_beside_the_file(blank, save, tmp_path):
    card = {"mean": [0.1, 0.2, 0.3], "std": [1, 2, 3]}
    (tmp_path / "config.json").write_text(json.dumps({"architecture": "r", "pretrained_cfg": card}))
    _, report = load_pretrained(RESNET, blank(RESNET), save(resnet_tensors()))
    assert (report.mean, report.std) == ((0.1, 0.2, 0.3), (1, 2, 3))


@pytest.mark.parametrize(
    ("module", "tensors", "message"),
    [
        (RESNET.clone(width=8), resnet_tensors(), r"is \(4,\), but .* is \(8,\).*Choose the size"),
        (RESNET.clone(blocks=(2,)), resnet_tensors(), "it lacks stage.*Choose the size"),
        (RESNET, resnet_tensors(blocks=2), "the model lacks layer.*Choose the size"),
        (RESNET, vit_tensors(), "holds ViT weights"),
        (RESNET, random({"encoder.weight": (2,)}), "matches no known network"),
    ],
)
def test_the_wrong_file_is_refused_by_name(blank, save, module, tensors, message):
    with pytest.raises(InputError, match=rf"weights\.safetensors.*{message}"):
        load_pretrained(module, blank(module), save(tensors))


def test_positions_follow_the_side_that_the_vit_sees(blank, save):
    vit = {"patch": 4, "width": 8, "heads": 1, "expansion": 1, "depth": (1, 0, 0, 0)}
    ctfnet = entry("ctfnet_tiny").module.clone(**vit, vit_side=16)
    tensors = vit_tensors()
    variables, _ = load_pretrained(ctfnet, blank(ctfnet, (8, 32, 3)), save(tensors), (8, 32))
    assert (variables["params"]["embedding"]["positions"] == tensors["pos_embed"][0]).all()


def test_lite0_recognises_a_photograph(blank, lite0):
    module = entry("efficientnet_lite0").module.clone(classes=1000)
    variables, report = load_pretrained(module, blank(module), lite0)
    photo = np.asarray(Image.fromarray(load_sample_image("flower.jpg")).resize((224, 224))) / 255
    images = ((photo[None] - report.mean) / report.std).astype(np.float32)
    daisy = 985
    assert jax.jit(module.apply)(variables, images).argmax() == daisy


def test_cbams_stay_fresh(blank, lite0):
    module = entry("efficientnet_lite0").module.clone(classes=1000, attention="cbam")
    variables = blank(module)
    _, report = load_pretrained(module, variables, lite0)
    assert set(report.fresh) == {
        p for p in flatten_dict(variables["params"], sep="/") if "cbam" in p
    }


def test_lite0_is_refused_where_it_would_fit_and_compute_something_else(lite0):
    with pytest.raises(InputError, match=r"activation=relu6 and model\.options\.tensorflow=true"):
        load_pretrained(entry("efficientnet_b0_cbam").module, {}, lite0)


def test_an_earlier_run_gives_what_matches(blank):
    earlier = jax.tree.map(np.ones_like, blank(RESNET.clone(classes=7, blocks=(2,))))
    variables, report = load_matching(blank(RESNET), earlier)
    assert set(report.fresh) == {"head/kernel", "head/bias"}
    assert "stage1/block1/conv1/conv/kernel" in report.unused
    assert (variables["batch_stats"]["stem"]["norm"]["mean"] == 1).all()
    assert np.isnan(variables["params"]["head"]["bias"]).all()
    assert report.mean is None


def test_an_earlier_run_that_shares_only_a_head_is_refused(blank):
    with pytest.raises(InputError, match="shares no"):
        load_matching(blank(RESNET), blank(VIT))


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"num_attention_heads": 2}, r"set model\.options\.heads=2"),
        ({"hidden_act": "relu"}, "relu"),
    ],
)
def test_a_config_that_describes_another_function_is_refused(
    blank, save, tmp_path, config, message
):
    (tmp_path / "config.json").write_text(json.dumps({"model_type": "vit"} | config))
    with pytest.raises(InputError, match=message):
        load_pretrained(VIT, blank(VIT), save(vit_tensors()))


def test_layer_scales_are_never_dropped_in_silence(save):
    tensors = vit_tensors() | random({"blocks.0.ls1.gamma": (8,), "blocks.0.ls2.gamma": (8,)})
    with pytest.raises(InputError, match=r"DINOv2.*set model\.options\.scaled=true"):
        load_pretrained(entry("ctfnet_tiny").module, {}, save(tensors))


def test_a_subclass_takes_its_parents_weights(blank, save):
    class Mine(ViT):
        pass

    mine = Mine(classes=3, patch=4, width=8, depth=1, heads=1, expansion=1)
    _, report = load_pretrained(mine, blank(mine), save(vit_tensors()))
    assert (report.fresh, report.unused) == ((), ())
