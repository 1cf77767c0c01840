"""Start a model from pretrained weights or from an earlier run, and report what was loaded.

A tensor is known here by its path without the collection, as in `stem/conv/kernel` or
`stem/norm/mean`. No path occurs in both `params` and `batch_stats`.
"""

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
from pvjax.weights.layouts import CENTRED, Layout, class_names, detect, our_path
from pvjax.weights.sources import Weights, check_source, read_source

__all__ = ["LoadReport", "check_source", "load_matching", "load_pretrained"]

_COLLECTIONS = ("params", "batch_stats")
_FIXED_CONFIG: dict[str, dict[str, object]] = {
    "ResNet": {"hidden_act": "relu", "downsample_in_bottleneck": False},
    "ViT": {"hidden_act": "gelu"},
    "DINOv2": {"hidden_act": "gelu"},
}
"""For each family, the entries of a Transformers config for which our models have no option."""
_OPTIONAL_LAYER = re.compile(
    r"head|fc|_fc|classifier|pooler|mask_token|gblock|.*(cbam|\.se\.|\._se_)"
)
"""The heads and attention gates, which either the file or the model may lack."""
_MAX_LAYERS_SHOWN = 6


@dataclass(frozen=True)
class LoadReport:
    """What was and was not loaded from a source of weights.

    Attributes:
        source: The source's name.
        loaded: The model's paths that got their values from the source.
        fresh: The model's paths that kept their values.
        unused: The source's keys that have no place in the model.
        mean: With `std`, the input that the weights expect: (x − mean) / std for RGB values x in
            [0, 1]. Both are None for an earlier run.
        std: See `mean`.
    """

    source: str
    loaded: tuple[str, ...]
    fresh: tuple[str, ...]
    unused: tuple[str, ...]
    mean: Rgb | None = None
    std: Rgb | None = None

    def summary(self) -> str:
        """Return the report as one line for the user."""
        total = len(self.loaded) + len(self.fresh)
        text = f"Loaded {len(self.loaded)} of {total} tensors from {self.source}."
        if self.fresh:
            text += f" Left as they were: {_layer_list(self.fresh)}."
        if self.unused:
            text += f" Not used: {_layer_list(self.unused)}."
        return text


def load_pretrained(
    module: nn.Module, variables: dict, source: str, image_size: tuple[int, int] | None = None
) -> tuple[dict, LoadReport]:
    """Put PyTorch weights from timm or Transformers into a model's variables.

    Args:
        module: The model. It must be of the family and size that the weights were trained as.
        variables: Its variables, as `module.init` gives them. They are not changed.
        source: `hf:OWNER/REPO`, `lite0-imagenet`, a `.safetensors` or `.pth` file, or a folder
            with `model.safetensors`.
        image_size: The input's height and width. Only a ViT on images that are not square needs
            it, to resize its position embeddings.

    Returns:
        The new variables, and a report. A head of another size, and layers that the source lacks
        by design, keep their values.

    Raises:
        InputError: The source cannot be read, or does not fit the model.
    """
    weights = read_source(source)
    if isinstance(module, CTFNet) and module.backbone:
        layout = detect(weights.tensors)
        if layout and layout.family == "ResNet":
            return _load_backbone(resnet.SIZES[module.backbone], variables, source)

    layout = _checked_layout(module, weights, source)
    rules, ours = layout.rules(module), _by_path(variables)
    token_grid = _token_grid(module, image_size)

    # Convert each of the file's tensors to the layout and size of its place in our model.
    loaded, unused = {}, []
    for key, tensor in weights.tensors.items():
        if key.endswith("num_batches_tracked"):
            continue
        path = our_path(key, tensor.ndim, rules)
        if path is None or path not in ours:
            unused.append(key)
            continue
        shape = ours[path].shape
        value = adapt(tensor, path, shape, token_grid, not weights.from_transformers)
        if value.shape == shape:
            loaded[path] = value
        elif path.startswith("head/"):  # It was trained on another number of classes.
            unused.append(key)
        else:
            raise _misfit(source, layout, key, value.shape, path, shape)

    fresh = tuple(path for path in ours if path not in loaded)
    _check_complete(module, layout, source, fresh, unused)
    mean, std = _normalisation(module, layout, weights)
    report = LoadReport(source, tuple(loaded), fresh, tuple(unused), mean, std)
    return _with_values(variables, loaded), report


def load_matching(variables: dict, other_variables: dict) -> tuple[dict, LoadReport]:
    """Take from an earlier run every tensor that has the same path and shape in this model.

    Args:
        variables: This model's variables. They are not changed.
        other_variables: The earlier run's variables.

    Returns:
        The new variables, and a report.

    Raises:
        InputError: Nothing matches, the head aside.
    """
    ours, theirs = _by_path(variables), _by_path(other_variables)
    loaded = {}
    for path, value in theirs.items():
        if path in ours and value.shape == ours[path].shape:
            loaded[path] = value
    if all(path.startswith("head/") for path in loaded):
        raise InputError(
            "the earlier run shares no layer with this model. Start from a run of the same one."
        )
    fresh = tuple(path for path in ours if path not in loaded)
    unused = tuple(path for path in theirs if path not in loaded)
    report = LoadReport("the earlier run", tuple(loaded), fresh, unused)
    return _with_values(variables, loaded), report


def _load_backbone(backbone: nn.Module, variables: dict, source: str) -> tuple[dict, LoadReport]:
    """Load a ResNet's weights into the submodule `backbone` of a CTFNet."""
    backbone_variables = {name: variables[name]["backbone"] for name in _COLLECTIONS}
    backbone_variables, report = load_pretrained(backbone, backbone_variables, source)
    values = {f"backbone/{path}": value for path, value in _by_path(backbone_variables).items()}
    return _with_values(variables, values), report


def _by_path(variables: dict) -> dict[str, Any]:
    """Return the parameters and running statistics in one flat dict."""
    flat = {}
    for collection in _COLLECTIONS:
        flat.update(flatten_dict(variables.get(collection, {}), sep="/"))
    return flat


def _with_values(variables: dict, values: dict[str, Any]) -> dict:
    """Return a copy of the variables in which the tensors at these paths are replaced."""
    result = dict(variables)
    for collection in variables.keys() & _COLLECTIONS:
        flat = flatten_dict(variables[collection], sep="/")
        replaced = {path: values.get(path, old) for path, old in flat.items()}
        result[collection] = unflatten_dict(replaced, sep="/")
    return result


def _token_grid(module: nn.Module, image_size: tuple[int, int] | None) -> tuple[int, int] | None:
    """Return the rows and columns of a ViT's patches, or None if they are not known."""
    if image_size is None or not hasattr(module, "patch"):
        return None
    return math.ceil(image_size[0] / module.patch), math.ceil(image_size[1] / module.patch)


def _is_lite(layout: Layout, weights: Weights) -> bool:
    """Tell whether the weights are an EfficientNet-Lite's, which has no squeeze-and-excitation."""
    has_excitation = any(".se." in key or "._se_" in key for key in weights.tensors)
    return layout.family == "EfficientNet" and not has_excitation


def _normalisation(module: nn.Module, layout: Layout, weights: Weights) -> tuple[Rgb, Rgb]:
    """Return the input's mean and std: from the weights' card, or else their family's usual."""
    if weights.card.normalisation:
        return weights.card.normalisation
    return CENTRED if _is_lite(layout, weights) and module.tensorflow else layout.normalisation


def _checked_layout(module: nn.Module, weights: Weights, source: str) -> Layout:
    """Return the file's layout, after checking that the model computes what the weights expect."""
    layout = detect(weights.tensors)
    if layout is None:
        keys = _layer_list(weights.tensors) or "none"
        raise InputError(
            f"{source} matches no known network (its keys: {keys}). Give the weights of a ResNet, "
            "ViT or DINOv2 from timm or Transformers, or those of an EfficientNet or RDNet from "
            "timm."
        )
    if class_names(module).isdisjoint(layout.models):
        raise InputError(
            f"{source} holds {layout.family} weights, and the model is a {type(module).__name__}. "
            f"Choose a model of the family {' or '.join(layout.models)}, or other weights."
        )

    for key, ours in _FIXED_CONFIG.get(layout.family, {}).items():
        theirs = weights.card.config.get(key, ours)
        if theirs != ours:
            raise InputError(
                f"{source} was trained with {key} = {theirs!r}, and our {layout.family} computes "
                f"{ours!r}. Choose other weights."
            )

    corrections = []
    for option, needed in _needed_options(layout, weights).items():
        if getattr(module, option) != needed:
            corrections.append(f"model.options.{option}={needed}".lower())
    if corrections:
        raise InputError(
            f"{source} was trained as another form of {layout.family}. Choose the matching model "
            f"from `pvjax models`, or set {' and '.join(corrections)}."
        )
    return layout


def _needed_options(layout: Layout, weights: Weights) -> dict[str, object]:
    """Return the model options that the weights need, and that no tensor's shape would reveal."""
    config = weights.card.config
    needed: dict[str, object] = {}
    if layout.family == "EfficientNet":
        needed["activation"] = "relu6" if _is_lite(layout, weights) else "swish"
        if "architecture" in config:
            needed["tensorflow"] = str(config["architecture"]).startswith("tf_")
    if layout.family in ("ViT", "DINOv2"):
        needed["scaled"] = layout.family == "DINOv2"
        if "num_attention_heads" in config:
            needed["heads"] = config["num_attention_heads"]
    return needed


def _misfit(
    source: str,
    layout: Layout,
    key: str,
    their_shape: tuple[int, ...],
    path: str,
    our_shape: tuple[int, ...],
) -> InputError:
    """Return the error for the file's tensor `key`, which does not have the shape of our `path`."""
    remedy = f"Choose the size of {layout.family} that the file was saved from."
    if path == "embedding/positions" and their_shape[1:] == our_shape[1:]:
        remedy = "Give the image size, or train on square images."
    return InputError(
        f"{source} does not fit: its {key} is {their_shape}, but {path} is {our_shape}. {remedy}"
    )


def _check_complete(
    module: nn.Module, layout: Layout, source: str, fresh: Iterable[str], unused: Iterable[str]
) -> None:
    """Refuse a network of another depth, whose common layers would load without complaint."""
    # A file fills only one branch of these models, and their ViT may have any depth.
    if class_names(module) & {"CTFNet", "Probe"}:
        if layout.family == "RDNet":
            fresh = [path for path in fresh if path.startswith(("stem", "stage"))]
        else:
            fresh = [path for path in fresh if path.startswith(("embedding", "block0/"))]
            unused = [key for key in unused if not re.match(r"blocks\.[1-9]|norm|fc_norm", key)]

    for names, problem in ((fresh, "it lacks"), (unused, "the model lacks")):
        missing = [name for name in names if not _OPTIONAL_LAYER.match(name)]
        if missing:
            raise InputError(
                f"{source} does not fit: {problem} {_layer_list(missing)}. "
                f"Choose the size of {layout.family} that the file was saved from."
            )


def _layer_list(tensor_names: Iterable[str]) -> str:
    """List these tensors' layers briefly, as in "head, block*/mlp/expand and 3 more"."""
    layers_by_pattern: dict[str, set[str]] = {}
    for name in tensor_names:
        layer = re.sub(r"[./][^./]*$", "", name)
        layers_by_pattern.setdefault(re.sub(r"\d+", "*", layer), set()).add(layer)

    names = []
    for pattern, layers in layers_by_pattern.items():
        names.append(min(layers) if len(layers) == 1 else pattern)
    text = ", ".join(names[:_MAX_LAYERS_SHOWN])
    if len(names) > _MAX_LAYERS_SHOWN:
        text += f" and {len(names) - _MAX_LAYERS_SHOWN} more"
    return text
