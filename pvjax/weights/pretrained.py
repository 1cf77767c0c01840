"""Start a model from pretrained weights or from an earlier run, and report what loaded."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax.errors import InputError
from pvjax.models import resnet
from pvjax.models.ctfnet import CTFNet
from pvjax.weights.adapt import adapt
from pvjax.weights.card import Rgb
from pvjax.weights.layouts import CENTRED, Layout, detect, lineage, our_path
from pvjax.weights.sources import Weights, check_source, read_source

__all__ = ["LoadReport", "check_source", "load_matching", "load_pretrained"]

_COLLECTIONS = ("params", "batch_stats")
_OUR_FORM: dict[str, dict[str, object]] = {
    "ResNet": {"hidden_act": "relu", "downsample_in_bottleneck": False},
    "ViT": {"hidden_act": "gelu"},
    "DINOv2": {"hidden_act": "gelu"},
}
"""Entries of a Transformers config for which our models have no option."""


@dataclass(frozen=True)
class LoadReport:
    """`loaded` and `fresh` are the model's paths, and `unused` the source's keys.

    The weights expect (x − `mean`) / `std` of RGB values x in [0, 1].
    """

    source: str
    loaded: tuple[str, ...]
    fresh: tuple[str, ...]
    unused: tuple[str, ...]
    mean: Rgb | None = None
    std: Rgb | None = None

    def summary(self) -> str:
        total = len(self.loaded) + len(self.fresh)
        text = f"Loaded {len(self.loaded)} of {total} tensors from {self.source}."
        if self.fresh:
            text += f" Left as they were: {_layers(self.fresh)}."
        if self.unused:
            text += f" Not used: {_layers(self.unused)}."
        return text


def load_pretrained(
    module: nn.Module, variables: dict, source: str, image_size: tuple[int, int] | None = None
) -> tuple[dict, LoadReport]:
    """`variables` with the weights of `source` in place of the initial ones.

    Only a ViT on images that are not square needs their `image_size`, to resize its positions.
    """
    weights = read_source(source)
    if isinstance(module, CTFNet) and module.backbone:
        layout = detect(weights.tensors)
        if layout and layout.family == "ResNet":
            own = {name: variables[name]["backbone"] for name in _COLLECTIONS}
            own, report = load_pretrained(resnet.SIZES[module.backbone], own, source)
            return _replace(
                variables, {f"backbone/{p}": x for p, x in _leaves(own).items()}
            ), report
    layout = _layout(module, weights, source)
    rules, ours = layout.rules(module), _leaves(variables)
    grid = _grid(module, image_size)

    found, unused = {}, []
    for key, tensor in weights.tensors.items():
        if key.endswith("num_batches_tracked"):
            continue
        path = our_path(key, tensor.ndim, rules)
        if path is not None and path in ours:
            value = adapt(tensor, path, ours[path].shape, grid, not weights.from_transformers)
            if value.shape == ours[path].shape:
                found[path] = value
                continue
            if not path.startswith("head/"):
                raise _misfit(source, layout, key, value.shape, path, ours[path].shape)
        unused.append(key)

    fresh = tuple(path for path in ours if path not in found)
    _check_complete(module, layout, source, fresh, unused)
    mean, std = _normalisation(module, layout, weights)
    report = LoadReport(source, tuple(found), fresh, tuple(unused), mean, std)
    return _replace(variables, found), report


def load_matching(variables: dict, other_variables: dict) -> tuple[dict, LoadReport]:
    """`variables` with every tensor of `other_variables` that has the same path and shape."""
    ours, theirs = _leaves(variables), _leaves(other_variables)
    found = {p: x for p, x in theirs.items() if p in ours and x.shape == ours[p].shape}
    if all(path.startswith("head/") for path in found):
        raise InputError(
            "the earlier run shares no layer with this model. Start from a run of the same one."
        )
    fresh, unused = (tuple(p for p in side if p not in found) for side in (ours, theirs))
    return _replace(variables, found), LoadReport("the earlier run", tuple(found), fresh, unused)


def _leaves(variables: dict) -> dict[str, Any]:
    """Parameters and running statistics by path. No path is in both collections."""
    trees = (flatten_dict(variables.get(name, {}), sep="/") for name in _COLLECTIONS)
    return {path: leaf for tree in trees for path, leaf in tree.items()}


def _replace(variables: dict, found: dict[str, Any]) -> dict:
    result = dict(variables)
    for name in variables.keys() & _COLLECTIONS:
        flat = flatten_dict(variables[name], sep="/")
        result[name] = unflatten_dict({p: found.get(p, x) for p, x in flat.items()}, sep="/")
    return result


def _grid(module: nn.Module, image_size: tuple[int, int] | None) -> tuple[int, int] | None:
    if image_size is None or not hasattr(module, "patch"):
        return None
    return math.ceil(image_size[0] / module.patch), math.ceil(image_size[1] / module.patch)


def _is_lite(layout: Layout, weights: Weights) -> bool:
    excites = any(".se." in key or "._se_" in key for key in weights.tensors)
    return layout.family == "EfficientNet" and not excites


def _normalisation(module: nn.Module, layout: Layout, weights: Weights) -> tuple[Rgb, Rgb]:
    if weights.card.normalisation:
        return weights.card.normalisation
    return CENTRED if _is_lite(layout, weights) and module.tensorflow else layout.normalisation


def _layout(module: nn.Module, weights: Weights, source: str) -> Layout:
    """The file's layout, once it is known that the model computes what the weights expect."""
    layout, model = detect(weights.tensors), type(module).__name__
    if layout is None:
        raise InputError(
            f"{source} matches no known network (its keys: {_layers(weights.tensors) or 'none'}). "
            "Give the weights of a ResNet, ViT or DINOv2 from timm or Transformers, or those of "
            "an EfficientNet or RDNet from timm."
        )
    if lineage(module).isdisjoint(layout.models):
        raise InputError(
            f"{source} holds {layout.family} weights, and the model is a {model}. "
            f"Choose a model of the family {' or '.join(layout.models)}, or other weights."
        )
    for key, value in _OUR_FORM.get(layout.family, {}).items():
        if weights.card.config.get(key, value) != value:
            raise InputError(
                f"{source} was trained with {key} = {weights.card.config[key]!r}, and our "
                f"{layout.family} computes {value!r}. Choose other weights."
            )
    needs = _needed_options(layout, weights)
    if wrong := [f"model.options.{k}={v}" for k, v in needs.items() if getattr(module, k) != v]:
        raise InputError(
            f"{source} was trained as another form of {layout.family}. Choose the matching model "
            f"from `pvjax models`, or set {' and '.join(wrong).lower()}."
        )
    return layout


def _needed_options(layout: Layout, weights: Weights) -> dict[str, object]:
    """The options that change the function, and that no tensor's shape would betray."""
    config, needs = weights.card.config, dict[str, object]()
    if layout.family == "EfficientNet":
        needs["activation"] = "relu6" if _is_lite(layout, weights) else "swish"
        if "architecture" in config:
            needs["tensorflow"] = str(config["architecture"]).startswith("tf_")
    if layout.family in ("ViT", "DINOv2"):
        needs["scaled"] = layout.family == "DINOv2"
        if "num_attention_heads" in config:
            needs["heads"] = config["num_attention_heads"]
    return needs


def _misfit(
    source: str, layout: Layout, key: str, theirs: tuple[int, ...], path: str, ours: tuple[int, ...]
) -> InputError:
    remedy = f"Choose the size of {layout.family} that the file was saved from."
    if path == "embedding/positions" and theirs[1:] == ours[1:]:
        remedy = "Give the image size, or train on square images."
    return InputError(
        f"{source} does not fit: its {key} is {theirs}, but {path} is {ours}. {remedy}"
    )


def _check_complete(
    module: nn.Module, layout: Layout, source: str, fresh: Iterable[str], unused: Iterable[str]
) -> None:
    """Refuse a network of another depth, whose shared layers would load without complaint.

    Heads and gates may differ. CTFNet's ViT may have any depth, as the paper varies it.
    """
    if lineage(module) & {"CTFNet", "Probe"}:
        if layout.family == "RDNet":
            fresh = [path for path in fresh if path.startswith(("stem", "stage"))]
        else:
            fresh = [path for path in fresh if path.startswith(("embedding", "block0/"))]
            unused = [key for key in unused if not re.match(r"blocks\.[1-9]|norm|fc_norm", key)]
    optional = re.compile(r"head|fc|_fc|classifier|pooler|mask_token|gblock|.*(cbam|\.se\.|\._se_)")
    for names, fault in ((fresh, "it lacks"), (unused, "the model lacks")):
        if missing := [name for name in names if not optional.match(name)]:
            raise InputError(
                f"{source} does not fit: {fault} {_layers(missing)}. "
                f"Choose the size of {layout.family} that the file was saved from."
            )


def _layers(names: Iterable[str], most: int = 6) -> str:
    """Tensors' names cut to their layers, with a star for the numbers that vary."""
    groups: dict[str, set[str]] = {}
    for name in names:
        layer = re.sub(r"[./][^./]*$", "", name)
        groups.setdefault(re.sub(r"\d+", "*", layer), set()).add(layer)
    shown = [min(layers) if len(layers) == 1 else pattern for pattern, layers in groups.items()]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if shown[most:] else "")
