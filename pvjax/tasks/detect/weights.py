"""Starts a detector's backbones from a classifier, or from a detector with one backbone.

A detector has one branch named `backbone`, or for a pair the two branches `visible` and `thermal`.
"""

import dataclasses

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax.data.images import band_channels
from pvjax.tasks.network import Variables
from pvjax.weights.adapt import adapt_input_channels
from pvjax.weights.pretrained import LoadReport

BRANCHES = ("backbone", "visible", "thermal")
STEMS = ("stem", "stem1", "embedding")
"""The names that backbones give to the layer that reads the image."""


def normalised_by_band(report: LoadReport, channels: int) -> LoadReport:
    """Return the report with a `mean` and a `std` for each of the input's channels, not for RGB."""
    bands = band_channels(channels)
    mean, std = _per_channel(report.mean, bands), _per_channel(report.std, bands)
    return dataclasses.replace(report, mean=mean, std=std)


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
