"""Starts a detector's backbones from a classifier, or from a detector with one backbone.

A detector has one branch named `backbone`, or for a pair the two branches `visible` and `thermal`.
"""

import dataclasses

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax.data.images import band_channels
from pvjax.errors import InputError
from pvjax.models.classifiers import CLASSIFIERS
from pvjax.tasks.network import Model, Variables
from pvjax.weights.adapt import adapt_input_channels
from pvjax.weights.pretrained import LoadReport, load_matching, load_pretrained

BRANCHES = ("backbone", "visible", "thermal")
STEMS = ("stem", "stem1", "embedding")
"""The names that backbones give to the layer that reads the image."""


def with_pretrained(
    classifier: str | None, variables: Variables, source: str, image_shape: tuple[int, ...]
) -> tuple[Variables, LoadReport]:
    """Load pretrained weights into each of a detector's backbones.

    Args:
        classifier: The name of the backbone. The weights must fit this whole classifier, even if
            the detector uses only its first stages.
        variables: The detector's variables.
        source: The weights, as in `model.pretrained`.
        image_shape: The detector's input, (H, W, C).

    Returns:
        The new variables, and a report whose `mean` and `std` have a value per input channel.

    Raises:
        InputError: If the detector has no classifier as its backbone, or the weights do not fit.
    """
    if classifier is None:
        raise InputError(
            "model.pretrained holds a classifier's weights. Name that classifier in "
            "model.options.backbone, or start from a detector by model.start_from."
        )
    module = CLASSIFIERS[classifier].module
    height, width, channels = image_shape
    bands = band_channels(channels)
    channels_by_branch = {"backbone": channels, "visible": bands[0], "thermal": bands[-1]}

    loaded = {}
    for branch in variables["params"].keys() & BRANCHES:
        shapes = Model(module, (height, width, channels_by_branch[branch])).shapes()
        pretrained, report = load_pretrained(module, shapes, source, (height, width))
        for (collection, *path), leaf in flatten_dict(pretrained).items():
            if not isinstance(leaf, jax.ShapeDtypeStruct):  # The source has a value for it.
                loaded[collection, branch, *path] = leaf
    variables, matched = load_matching(variables, unflatten_dict(loaded))
    mean, std = _per_channel(report.mean, bands), _per_channel(report.std, bands)
    return variables, dataclasses.replace(matched, source=source, mean=mean, std=std)


def for_each_branch(earlier: Variables, fresh: Variables) -> Variables:
    """Copy the backbone of an earlier model into each branch of a new detector.

    Args:
        earlier: The variables of a classifier or a detector. Those of a detector that already has
            two branches are returned as they are.
        fresh: The variables of the new detector, for their names and shapes.

    Returns:
        The earlier weights under the new names, with each stem adapted to its branch's channels.
        The earlier pixel normalisation is included only if the input is the same.
    """
    if "visible" in earlier["params"]:
        return earlier
    learnt = {name: earlier[name] for name in ("params", "batch_stats") if name in earlier}
    if "backbone" not in earlier["params"]:  # A classifier is a backbone as a whole.
        learnt = {collection: {"backbone": layers} for collection, layers in learnt.items()}

    fresh_leaves = flatten_dict(fresh)
    branches = fresh["params"].keys() & BRANCHES
    has_same_input = branches == {"backbone"}
    copied = {}
    for (collection, layer, *inner), leaf in flatten_dict(learnt).items():
        is_stem_kernel = leaf.ndim == 4 and inner[0] in STEMS
        for branch in branches:
            path = (collection, layer.replace("backbone", branch), *inner)
            copied[path] = leaf
            if is_stem_kernel and path in fresh_leaves:
                channels = fresh_leaves[path].shape[2]
                if channels != leaf.shape[2]:
                    copied[path] = adapt_input_channels(leaf, channels)
                    has_same_input = False
    variables = unflatten_dict(copied)
    if has_same_input:
        variables["pixels"] = earlier["pixels"]
    return variables


def has_grey_stacked_stem(variables: Variables) -> bool:
    """Return whether one stem reads both bands of a pair, with equal filters for all channels."""
    for path, leaf in flatten_dict(variables["params"].get("backbone", {})).items():
        reads_pair = path[0] in STEMS and leaf.ndim == 4 and leaf.shape[2] > 3
        if reads_pair and not np.ptp(leaf, axis=2).any():
            return True
    return False


def _per_channel(rgb: object, bands: tuple[int, ...]) -> tuple:
    """Repeat a statistic of R, G and B for each colour band, and average it for each grey one."""
    values = np.asarray(rgb)
    per_channel: list[float] = []
    for channels in bands:
        per_channel += list(values) if channels == 3 else [values.mean()]
    return tuple(per_channel)
