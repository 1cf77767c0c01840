"""Where each layer of a PyTorch network lies in ours.

A rule maps a pattern of their layer names to our path. In the path, `{0}` is the pattern's first
group, and `{stage}` is the group `s` counted from 1.
"""

import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from pvjax.weights.card import Rgb

Rules = dict[str, str]

IMAGENET: tuple[Rgb, Rgb] = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
CENTRED: tuple[Rgb, Rgb] = (0.5, 0.5, 0.5), (0.5, 0.5, 0.5)


def lineage(model: object) -> set[str]:
    """The names of its class and of those that it inherits from, whose weights it takes too."""
    return {kind.__name__ for kind in type(model).__mro__}


class Layout(NamedTuple):
    """A family's files are known by the key `mark`, and load into the classes named in `models`."""

    family: str
    mark: str
    models: tuple[str, ...]
    rules: Callable[[Any], Rules]
    normalisation: tuple[Rgb, Rgb] = IMAGENET


def _conv_norm(prefix: str, conv: str, norm: str, ours: str) -> Rules:
    return {prefix + conv: f"{ours}/conv", prefix + norm: f"{ours}/norm"}


def _resnet(_: Any) -> Rules:
    block, ours = r"layer(\d).(\d+).", "stage{0}/block{1}"
    return {
        **_conv_norm("", "conv1", "bn1", "stem"),
        **_conv_norm(block, r"conv(\d)", r"bn(\d)", ours + "/conv{2}"),
        **_conv_norm(block, "downsample.0", "downsample.1", ours + "/shortcut"),
        "fc": "head",
    }


def _efficientnet(model: Any) -> Rules:
    """timm names the layers of the first stage, which expands nothing, differently."""
    first, block = r"blocks.(?P<s>0).(\d+).", r"blocks.(?P<s>\d).(\d+)."
    ours = "stage{stage}/block{1}"
    return {
        **_conv_norm("", "conv_stem", "bn1", "stem"),
        **_conv_norm(first, "conv_dw", "bn1", f"{ours}/depthwise"),
        **_conv_norm(first, "conv_pw", "bn2", f"{ours}/project"),
        **_conv_norm(block, "conv_pw", "bn1", f"{ours}/expand"),
        **_conv_norm(block, "conv_dw", "bn2", f"{ours}/depthwise"),
        **_conv_norm(block, "conv_pwl", "bn3", f"{ours}/project"),
        block + "se.conv_(reduce|expand)": ours + "/excite/{2}",
        **_conv_norm("", "conv_head", "bn2", f"stage{len(model.stages) + 1}"),
        "classifier": "head",
    }


def _efficientnet_pytorch(model: Any) -> Rules:
    """The layout of the efficientnet-pytorch package, which numbers blocks straight through."""
    rules = {
        **_conv_norm("", "_conv_stem", "_bn0", "stem"),
        **_conv_norm("", "_conv_head", "_bn1", f"stage{len(model.stages) + 1}"),
        "_fc": "head",
    }
    blocks = [f"stage{s + 1}/block{b}" for s, n in enumerate(model.counts) for b in range(n)]
    for index, ours in enumerate(blocks):
        for i, layer in enumerate(("expand", "depthwise", "project")):
            rules |= _conv_norm(f"_blocks.{index}.", f"_{layer}_conv", f"_bn{i}", f"{ours}/{layer}")
        rules[f"_blocks.{index}._se_(reduce|expand)"] = ours + "/excite/{0}"
    return rules


def _vit(model: Any) -> Rules:
    rules = {
        "cls_token": "embedding/class_token",
        "pos_embed": "embedding/positions",
        "patch_embed.proj": "embedding/projection",
        r"blocks.(\d+).(norm\d)": "block{0}/{1}",
        r"blocks.(\d+).ls(\d).gamma": "block{0}/gamma{1}",
        r"blocks.(\d+).attn.qkv": "block{0}/attention/qkv",
        r"blocks.(\d+).attn.proj": "block{0}/attention/out",
        r"blocks.(\d+).mlp.fc1": "block{0}/mlp/expand",
        r"blocks.(\d+).mlp.fc2": "block{0}/mlp/project",
    }
    if "ViT" not in lineage(model):  # The others have heads of their own.
        return rules
    return rules | {"norm": "head_norm", "head": "head"}


def _rdnet(model: Any) -> Rules:
    """timm numbers the dense groups straight through, and puts each transition in its group."""
    rules = {"stem.0": "stem", "stem.1": "stem_norm", "head.norm": "head_norm", "head.fc": "head"}
    groups = [(s + 1, g) for s, stage in enumerate(model.stages) for g in range(len(stage))]
    layers = {"0": "depthwise", "1": "norm", "2": "expand", "4": "project", "5.fc": "excite"}
    for index, (stage, g) in enumerate(groups):
        rules[f"dense_stages.{index}.0"] = f"stage{stage}/transition{g}/norm"
        rules[f"dense_stages.{index}.1"] = f"stage{stage}/transition{g}/conv"
        block = rf"dense_stages.{index}.\d.dense_block(\d+)"
        ours = f"stage{stage}/group{g}_block{{0}}"
        rules[f"{block}.gamma"] = f"{ours}/gamma"
        rules |= {f"{block}.layers.layers.{i}": f"{ours}/{name}" for i, name in layers.items()}
    return rules


LAYOUTS = (
    Layout("ResNet", "layer1.0.conv1.weight", ("ResNet", "ResPNet"), _resnet),
    Layout("EfficientNet", "conv_stem.weight", ("EfficientNet",), _efficientnet),
    Layout("EfficientNet", "_conv_stem.weight", ("EfficientNet",), _efficientnet_pytorch),
    Layout("DINOv2", "blocks.0.ls1.gamma", ("ViT", "CTFNet", "Probe"), _vit),
    Layout("ViT", "cls_token", ("ViT", "CTFNet", "Probe"), _vit, CENTRED),
    Layout("RDNet", "dense_stages.1.0.weight", ("RDNet", "CTFNet"), _rdnet),
)

_LEAVES = {"bias": "bias", "running_mean": "mean", "running_var": "var"}


def detect(keys: Collection[str]) -> Layout | None:
    return next((layout for layout in LAYOUTS if layout.mark in keys), None)


def our_path(key: str, rank: int, rules: Rules) -> str | None:
    """The path of a file's tensor in our model, by the first rule that matches."""
    layer, _, leaf = key.rpartition(".")
    leaves = _LEAVES | {"weight": "kernel" if rank > 1 else "scale"}
    name, suffix = (layer, f"/{leaves[leaf]}") if leaf in leaves else (key, "")
    for pattern, path in rules.items():
        if match := re.fullmatch(pattern, name):
            stage = int(match.groupdict().get("s", 0)) + 1
            return path.format(*match.groups(), stage=stage) + suffix
    return None
