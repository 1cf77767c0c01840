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
from pvjax.models.lora import ADAPTERS
from pvjax.weights.adapt import adapt
from pvjax.weights.card import Rgb
from pvjax.weights.layouts import CENTRED, Layout, class_names, detect, our_path
from pvjax.weights.sources import Weights, check_source, read_source
from pvjax.weights.targets import COLLECTIONS, Target, by_path, named_submodule, submodules

__all__ = ["LoadReport", "check_source", "load_matching", "load_pretrained"]

_USUAL_IMAGE_SIZE = (224, 224)
"""Without an image size, a model is traced at this one to find its submodules."""
_FIXED_CONFIG: dict[str, dict[str, object]] = {
    "ResNet": {"hidden_act": "relu", "downsample_in_bottleneck": False},
    "ViT": {"hidden_act": "gelu"},
    "DINOv2": {"hidden_act": "gelu"},
}
"""For each family, the entries of a Transformers config for which our models have no option."""
_OPTIONAL_LAYER = re.compile(
    rf"head|fc|_fc|classifier|pooler|mask_token|gblock|{ADAPTERS}|.*(cbam|\.se\.|\._se_)"
)
"""The heads, attention gates and LoRA adapters, which either the file or the model may lack."""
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
        into: The submodules that were loaded. It is empty if the source is for the model itself.
    """

    source: str
    loaded: tuple[str, ...]
    fresh: tuple[str, ...]
    unused: tuple[str, ...]
    mean: Rgb | None = None
    std: Rgb | None = None
    into: tuple[str, ...] = ()

    def summary(self) -> str:
        """Return the report as one line for the user."""
        total = len(self.loaded) + len(self.fresh)
        place = f" into {' and '.join(self.into)}" if self.into else ""
        text = f"Loaded {len(self.loaded)} of {total} tensors from {self.source}{place}."
        if self.fresh:
            text += f" Left as they were: {_layer_list(self.fresh)}."
        if self.unused:
            text += f" Not used: {_layer_list(self.unused)}."
        return text


def load_pretrained(
    module: nn.Module,
    variables: dict,
    source: str,
    image_size: tuple[int, int] | None = None,
    *,
    into: str | None = None,
    channels: int = 3,
) -> tuple[dict, LoadReport]:
    """Put PyTorch weights from timm or Transformers into a model's variables.

    Args:
        module: The model. It must be of the family and size that the weights were trained as, or
            be a subclass of such a network, or hold one as a submodule, as a `Backbone` is.
        variables: Its variables, as `module.init` gives them. They are not changed.
        source: `hf:OWNER/REPO`, `lite0-imagenet`, a `.safetensors` or `.pth` file, or a folder
            with `model.safetensors`.
        image_size: The input's height and width. A ViT on images that are not square needs it, to
            resize its position embeddings. So does a model that cannot run at 224×224.
        into: The path of the submodule to load, such as `vit`. By default this is the model itself
            if it is of the weights' family, and otherwise every submodule of that family.
        channels: The input's channels. Only a model that cannot run on three needs them.

    Returns:
        The new variables, and a report. A head of another size, layers that the source lacks by
        design, and layers that you added keep their values.

    Raises:
        InputError: The source cannot be read, or does not fit the model.
    """
    weights = read_source(source)
    layout = _layout_of(weights, source)
    image_shape = (*(image_size or _USUAL_IMAGE_SIZE), channels)
    if into:
        targets = [named_submodule(module, image_shape, into)]
    else:
        targets = _targets_of_family(module, image_shape, layout)

    ours, loaded, unused = by_path(variables), {}, list(weights.tensors)
    for target in targets:
        grid = _token_grid(target) if image_size else None
        try:
            _check_same_architecture(target, layout, weights, source)
            values, unused_here = _converted(weights, layout, source, target, ours, grid)
        except InputError as error:
            if target.line is None:
                raise
            raise InputError(f"the Backbone {target.path}, at {target.line}: {error}") from None
        loaded.update(values)
        unused = [key for key in unused if key in unused_here]

    fresh = tuple(path for path in ours if path not in loaded)
    mean, std = _normalisation(targets[0].network, layout, weights)
    paths = tuple(target.path for target in targets if target.path)
    report = LoadReport(source, tuple(loaded), fresh, tuple(unused), mean, std, paths)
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
    ours, theirs = by_path(variables), by_path(other_variables)
    loaded = {}
    for path, value in theirs.items():
        if path in ours and value.shape == ours[path].shape:
            loaded[path] = value
    if all(path.startswith("head/") for path in loaded):
        raise InputError(
            "the earlier run shares no layer with this model. Give model.name and model.options "
            "the values that it had, or choose another model.start_from."
        )
    fresh = tuple(path for path in ours if path not in loaded)
    unused = tuple(path for path in theirs if path not in loaded)
    report = LoadReport("the earlier run", tuple(loaded), fresh, unused)
    return _with_values(variables, loaded), report


def _targets_of_family(
    module: nn.Module, image_shape: tuple[int, ...], layout: Layout
) -> list[Target]:
    """Return the model if it takes this layout, or else its outermost submodules that do.

    If none does, the result is the model after all, for `_check_same_architecture` to refuse.
    """
    whole = Target("", module, image_shape)
    if layout.suits(module):
        return [whole]
    targets: list[Target] = []
    for path, target in submodules(module, image_shape).items():
        is_outermost = not any(path.startswith(outer.prefix) for outer in targets)
        if layout.suits(target.network) and is_outermost:
            targets.append(target)
    return targets or [whole]


def _converted(
    weights: Weights,
    layout: Layout,
    source: str,
    target: Target,
    ours: dict[str, Any],
    token_grid: tuple[int, int] | None,
) -> tuple[dict[str, Any], set[str]]:
    """Convert each of the file's tensors to the layout and size of its place in one target.

    Args:
        weights: The file's contents.
        layout: Their layout.
        source: The file's name, for messages.
        target: The network to fill.
        ours: The whole model's tensors, or their shapes, by path.
        token_grid: The rows and columns of a ViT's patches, if they are known.

    Returns:
        The values by their paths in the whole model, and the file's keys that were not used.

    Raises:
        InputError: A tensor has another shape, or either side lacks a layer that it needs.
    """
    rules, prefix = layout.rules(target.network), target.prefix
    shapes = {p.removeprefix(prefix): x.shape for p, x in ours.items() if p.startswith(prefix)}
    published = target.published_paths(shapes.keys())

    # An unused key is also surplus if it shows that the file is of a larger network.
    values, unused, surplus = {}, set(), []
    for key, tensor in weights.tensors.items():
        if key.endswith("num_batches_tracked"):
            continue
        path = our_path(key, tensor.ndim, rules) or ""
        if path not in shapes:
            unused.add(key)
            # A backbone may end at any layer, and a subclass may replace its parent's head.
            is_left_out = path in published and (target.stops_early or path.startswith("head"))
            if not is_left_out:
                surplus.append(key)
            continue
        value = adapt(tensor, path, shapes[path], token_grid, not weights.from_transformers)
        if value.shape == shapes[path]:
            values[path] = value
        elif path.startswith("head/"):  # It was trained on another number of classes.
            unused.add(key)
        else:
            raise _misfit(source, layout, key, value.shape, prefix + path, shapes[path])

    missing = [path for path in shapes if path in published and path not in values]
    _check_complete(target, layout, weights, source, missing, surplus)
    return {prefix + path: value for path, value in values.items()}, unused


def _with_values(variables: dict, values: dict[str, Any]) -> dict:
    """Return a copy of the variables in which the tensors at these paths are replaced."""
    result = dict(variables)
    for collection in variables.keys() & COLLECTIONS:
        flat = flatten_dict(variables[collection], sep="/")
        replaced = {path: values.get(path, old) for path, old in flat.items()}
        result[collection] = unflatten_dict(replaced, sep="/")
    return result


def _token_grid(target: Target) -> tuple[int, int] | None:
    """Return the rows and columns of a ViT's patches, or None for any other network."""
    if not hasattr(target.network, "patch"):
        return None
    height, width, _ = target.image_shape
    if side := getattr(target.network, "vit_side", None):
        height = width = side
    return math.ceil(height / target.network.patch), math.ceil(width / target.network.patch)


def _is_lite(layout: Layout, weights: Weights) -> bool:
    """Tell whether the weights are an EfficientNet-Lite's, which has no squeeze-and-excitation."""
    has_excitation = any(".se." in key or "._se_" in key for key in weights.tensors)
    return layout.family == "EfficientNet" and not has_excitation


def _normalisation(module: nn.Module, layout: Layout, weights: Weights) -> tuple[Rgb, Rgb]:
    """Return the input's mean and std: from the weights' card, or else their family's usual."""
    if weights.card.normalisation:
        return weights.card.normalisation
    return CENTRED if _is_lite(layout, weights) and module.tensorflow else layout.normalisation


def _layout_of(weights: Weights, source: str) -> Layout:
    """Recognise the file's layout, or raise an `InputError`."""
    layout = detect(weights.tensors)
    if layout is None:
        keys = _layer_list(weights.tensors) or "none"
        raise InputError(
            f"{source} matches no known network (its keys: {keys}). Give the weights of a ResNet, "
            "ViT or DINOv2 from timm or Transformers, or those of an EfficientNet, RDNet or "
            "ConvNeXt from timm."
        )
    return layout


def _check_same_architecture(target: Target, layout: Layout, weights: Weights, source: str) -> None:
    """Raise an `InputError` unless the target computes what the weights were trained as."""
    module = target.network
    if not layout.suits(module):
        what = f"the submodule {target.path}" if target.path else "the model"
        raise InputError(
            f"{source} holds {layout.family} weights, and {what} is a {type(module).__name__}. "
            f"Choose a model or a pvjax.Backbone of the family {' or '.join(layout.models)}, or "
            "other weights."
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
            corrections.append(f"{option}={needed}")
    if corrections:
        remedy = "set " + " and ".join(f"model.options.{text.lower()}" for text in corrections)
        if target.path:
            remedy = f"give the submodule {target.path} the options {' and '.join(corrections)}"
        raise InputError(
            f"{source} was trained as another form of {layout.family}. Choose the matching model "
            f"from `pvjax models`, or {remedy}."
        )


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
    if path.endswith("embedding/positions") and their_shape[1:] == our_shape[1:]:
        remedy = "Give the image size, or train on square images."
    return InputError(
        f"{source} does not fit: its {key} is {their_shape}, but {path} is {our_shape}. {remedy}"
    )


def _check_complete(
    target: Target,
    layout: Layout,
    weights: Weights,
    source: str,
    missing: list[str],
    surplus: list[str],
) -> None:
    """Refuse a network of another depth, whose common layers would load without complaint.

    Args:
        target: The network that was filled.
        layout: The file's layout.
        weights: The file's contents.
        source: Its name.
        missing: The paths within the target for which the file has no tensor.
        surplus: The file's keys for which the target has no place.
    """
    # A file fills only one branch of these models, and their ViT may have any depth.
    if class_names(target.network) & {"CTFNet", "Probe"}:
        if layout.family == "RDNet":
            missing = [path for path in missing if path.startswith(("stem", "stage"))]
        else:
            numbers = re.findall(r"\bblocks\.(\d+)", " ".join(weights.tensors))
            depth = max(map(int, numbers), default=0) + 1
            in_file = ("embedding", *(f"block{block}/" for block in range(depth)))
            missing = [path for path in missing if path.startswith(in_file)]
            surplus = [key for key in surplus if not re.match(r"blocks\.[1-9]|norm|fc_norm", key)]

    missing = [target.prefix + path for path in missing if not _OPTIONAL_LAYER.match(path)]
    surplus = [key for key in surplus if not _OPTIONAL_LAYER.match(key)]
    for names, problem in ((missing, "it lacks"), (surplus, "the model lacks")):
        if names:
            raise InputError(
                f"{source} does not fit: {problem} {_layer_list(names)}. "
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
