"""Weights for a detector's backbones: a classifier's, or those of a detector with one backbone."""

import dataclasses

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax.data.images import band_channels
from pvjax.errors import InputError
from pvjax.models.classifiers import CLASSIFIERS
from pvjax.tasks.network import Model, Variables
from pvjax.weights.pretrained import LoadReport, load_matching, load_pretrained

BRANCHES = ("backbone", "visible", "thermal")


def with_pretrained(
    classifier: str | None, variables: Variables, source: str, image_shape: tuple[int, ...]
) -> tuple[Variables, LoadReport]:
    """Each backbone starts from `source`. That is checked against the whole classifier."""
    if classifier is None:
        raise InputError(
            "model.pretrained holds a classifier's weights. Name that classifier in "
            "model.options.backbone, or start from a detector by model.start_from."
        )
    module, (height, width, channels) = CLASSIFIERS[classifier].module, image_shape
    bands, found = band_channels(channels), {}
    inputs = {"backbone": channels, "visible": bands[0], "thermal": bands[-1]}
    for branch in variables["params"].keys() & inputs:
        shapes = Model(module, (height, width, inputs[branch])).shapes()
        whole, report = load_pretrained(module, shapes, source, (height, width))
        for (kind, *path), leaf in flatten_dict(whole).items():
            if not isinstance(leaf, jax.ShapeDtypeStruct):
                found[kind, branch, *path] = leaf
    variables, matched = load_matching(variables, unflatten_dict(found))
    mean, std = (
        tuple(x for band in bands for x in (rgb if band == 3 else [np.mean(rgb)]))
        for rgb in map(np.asarray, (report.mean, report.std))
    )
    return variables, dataclasses.replace(matched, source=source, mean=mean, std=std)


def for_each_branch(earlier: Variables, fresh: Variables) -> Variables:
    """A lone backbone, or a classifier, as the start of each of ours."""
    if "visible" in earlier["params"]:
        return earlier
    learnt = {kind: earlier[kind] for kind in ("params", "batch_stats") if kind in earlier}
    if "backbone" not in earlier["params"]:
        learnt = {kind: {"backbone": layers} for kind, layers in learnt.items()}
    ours, branches = flatten_dict(fresh), fresh["params"].keys() & BRANCHES
    found, same_input = {}, branches == {"backbone"}
    for (kind, layer, *rest), leaf in flatten_dict(learnt).items():
        for branch in branches:
            found[path := (kind, layer.replace("backbone", branch), *rest)] = leaf
            is_first = leaf.ndim == 4 and rest[0] in ("stem", "stem1", "embedding")
            if is_first and (channels := ours.get(path, leaf).shape[2]) != leaf.shape[2]:
                found[path] = np.repeat(leaf.sum(2, keepdims=True) / channels, channels, 2)
                same_input = False
    return unflatten_dict(found) | ({"pixels": earlier["pixels"]} if same_input else {})
