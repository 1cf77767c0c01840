"""Map the tensor names of PyTorch networks to the paths of the same weights in our models.

A rule maps a regular expression for their layer's name to our layer's path. In the path, `{0}` is
the expression's first group, and `{stage}` is its group `s` plus one. For example, the rule

    r"layer(\\d).(\\d+).conv(\\d)": "stage{0}/block{1}/conv{2}/conv"

takes the tensor `layer1.0.conv2.weight` to `stage1/block0/conv2/conv/kernel`.
"""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from pvjax.weights.card import Rgb

Rules = dict[str, str]

IMAGENET: tuple[Rgb, Rgb] = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
CENTRED: tuple[Rgb, Rgb] = (0.5, 0.5, 0.5), (0.5, 0.5, 0.5)

_LEAF_NAMES = {"bias": "bias", "running_mean": "mean", "running_var": "var"}


@dataclass(frozen=True)
class Layout:
    """The way in which one library names the tensors of one family of networks.

    Attributes:
        family: The family's name, as messages give it.
        telltale_key: A key by which a file of this layout is recognised.
        models: The names of our classes that can take such weights. Their subclasses can too.
        rules: A function that gives the rules for one of those models.
        normalisation: The input's `(mean, std)`, unless a file beside the weights gives another.
    """

    family: str
    telltale_key: str
    models: tuple[str, ...]
    rules: Callable[[Any], Rules]
    normalisation: tuple[Rgb, Rgb] = IMAGENET

    def suits(self, model: object) -> bool:
        """Tell whether a network is of one of the `models`, or of a subclass."""
        return not class_names(model).isdisjoint(self.models)


def detect(keys: Collection[str]) -> Layout | None:
    """Return the first of `LAYOUTS` that a file with these keys has, or None."""
    for layout in LAYOUTS:
        if layout.telltale_key in keys:
            return layout
    return None


def our_path(key: str, rank: int, rules: Rules) -> str | None:
    """Find where a file's tensor belongs in our model.

    Args:
        key: The tensor's name in the file.
        rank: Its number of axes. A `weight` with one axis is a norm's scale, and else a kernel.
        rules: The layout's rules. The first that matches is used.

    Returns:
        The path, such as `stem/conv/kernel`, or None if no rule matches.
    """
    layer, _, leaf = key.rpartition(".")
    leaf_names = _LEAF_NAMES | {"weight": "kernel" if rank > 1 else "scale"}
    if leaf in leaf_names:
        name, suffix = layer, f"/{leaf_names[leaf]}"
    else:  # It is a parameter without a layer of its own, such as `cls_token`.
        name, suffix = key, ""
    for pattern, path in rules.items():
        match = re.fullmatch(pattern, name)
        if match:
            stage = int(match.groupdict().get("s", 0)) + 1
            return path.format(*match.groups(), stage=stage) + suffix
    return None


def class_names(model: object) -> set[str]:
    """Return the names of the model's class and of all the classes that it inherits from."""
    return {base.__name__ for base in type(model).__mro__}


def _conv_norm(prefix: str, conv: str, norm: str, ours: str) -> Rules:
    """Return the two rules for their convolution and norm, which are one layer of ours."""
    return {prefix + conv: f"{ours}/conv", prefix + norm: f"{ours}/norm"}


def _resnet(_: Any) -> Rules:
    """Return the rules for a ResNet of timm or torchvision."""
    block, ours = r"layer(\d).(\d+).", "stage{0}/block{1}"
    return {
        **_conv_norm("", "conv1", "bn1", "stem"),
        **_conv_norm(block, r"conv(\d)", r"bn(\d)", ours + "/conv{2}"),
        **_conv_norm(block, "downsample.0", "downsample.1", ours + "/shortcut"),
        "fc": "head",
    }


def _efficientnet(model: Any) -> Rules:
    """Return the rules for timm's EfficientNet, whose first stage names its layers differently."""
    first_block, block = r"blocks.(?P<s>0).(\d+).", r"blocks.(?P<s>\d).(\d+)."
    ours = "stage{stage}/block{1}"
    return {
        **_conv_norm("", "conv_stem", "bn1", "stem"),
        **_conv_norm(first_block, "conv_dw", "bn1", f"{ours}/depthwise"),
        **_conv_norm(first_block, "conv_pw", "bn2", f"{ours}/project"),
        **_conv_norm(block, "conv_pw", "bn1", f"{ours}/expand"),
        **_conv_norm(block, "conv_dw", "bn2", f"{ours}/depthwise"),
        **_conv_norm(block, "conv_pwl", "bn3", f"{ours}/project"),
        block + "se.conv_(reduce|expand)": ours + "/excite/{2}",
        **_conv_norm("", "conv_head", "bn2", f"stage{len(model.stages) + 1}"),
        "classifier": "head",
    }


def _efficientnet_pytorch(model: Any) -> Rules:
    """Return the rules for the efficientnet-pytorch package, which numbers blocks across stages."""
    rules = {
        **_conv_norm("", "_conv_stem", "_bn0", "stem"),
        **_conv_norm("", "_conv_head", "_bn1", f"stage{len(model.stages) + 1}"),
        "_fc": "head",
    }
    our_blocks: list[str] = []
    for stage, count in enumerate(model.counts, 1):
        our_blocks.extend(f"stage{stage}/block{block}" for block in range(count))
    for index, ours in enumerate(our_blocks):
        theirs = f"_blocks.{index}."
        for number, layer in enumerate(("expand", "depthwise", "project")):
            rules |= _conv_norm(theirs, f"_{layer}_conv", f"_bn{number}", f"{ours}/{layer}")
        rules[theirs + "_se_(reduce|expand)"] = ours + "/excite/{0}"
    return rules


def _vit(model: Any) -> Rules:
    """Return the rules for timm's ViT and DINOv2. Only our plain ViT also takes their head."""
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
    if "ViT" in class_names(model):
        rules |= {"norm": "head_norm", "head": "head"}
    return rules


def _rdnet(model: Any) -> Rules:
    """Return the rules for timm's RDNet, which numbers its dense groups across stages."""
    rules = {"stem.0": "stem", "stem.1": "stem_norm", "head.norm": "head_norm", "head.fc": "head"}
    layers = {"0": "depthwise", "1": "norm", "2": "expand", "4": "project", "5.fc": "excite"}
    index = 0
    for stage, groups in enumerate(model.stages, 1):
        for group in range(len(groups)):
            # timm puts the transition before a group inside that group.
            rules[f"dense_stages.{index}.0"] = f"stage{stage}/transition{group}/norm"
            rules[f"dense_stages.{index}.1"] = f"stage{stage}/transition{group}/conv"
            block = rf"dense_stages.{index}.\d.dense_block(\d+)"
            ours = f"stage{stage}/group{group}_block{{0}}"
            rules[f"{block}.gamma"] = f"{ours}/gamma"
            for number, layer in layers.items():
                rules[f"{block}.layers.layers.{number}"] = f"{ours}/{layer}"
            index += 1
    return rules


def _convnext(_: Any) -> Rules:
    """Return the rules for timm's ConvNeXt."""
    stage = r"stages.(?P<s>\d)."
    block, ours = stage + r"blocks.(\d+).", "stage{stage}/block{1}/"
    return {
        "stem.0": "stem",
        "stem.1": "stem_norm",
        stage + "downsample.0": "stage{stage}_downsample/norm",
        stage + "downsample.1": "stage{stage}_downsample/conv",
        block + "conv_dw": ours + "depthwise",
        block + "norm": ours + "norm",
        block + "mlp.fc1": ours + "mlp/expand",
        block + "mlp.fc2": ours + "mlp/project",
        block + "gamma": ours + "gamma",
        "head.norm": "head_norm",
        "head.fc": "head",
    }


LAYOUTS = (
    Layout("ResNet", "layer1.0.conv1.weight", ("ResNet", "ResPNet"), _resnet),
    Layout("EfficientNet", "conv_stem.weight", ("EfficientNet",), _efficientnet),
    Layout("EfficientNet", "_conv_stem.weight", ("EfficientNet",), _efficientnet_pytorch),
    Layout("DINOv2", "blocks.0.ls1.gamma", ("ViT", "CTFNet", "Probe"), _vit),
    Layout("ViT", "cls_token", ("ViT", "CTFNet", "Probe"), _vit, CENTRED),
    Layout("RDNet", "dense_stages.1.0.weight", ("RDNet", "CTFNet"), _rdnet),
    Layout("ConvNeXt", "stages.0.blocks.0.conv_dw.weight", ("ConvNeXt",), _convnext),
)
"""DINOv2 comes before ViT, because its files have a `cls_token` too."""
