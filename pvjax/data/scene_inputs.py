"""Inputs, grouped into the scenes that a model of one band or of pairs takes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pvjax.data.annotations import alike
from pvjax.data.inputs import Input
from pvjax.data.sources.pairs import match_pairs
from pvjax.errors import InputError

Doubts = tuple[str, ...]


def scenes_of(
    inputs: list[Input], bands: int, modality: str | None
) -> list[tuple[Sequence[Input], Doubts]]:
    """The inputs that belong together, each with any doubt about that."""
    by_name = {Path(image.path).as_posix(): image for image in inputs if image.path}
    found = match_pairs(by_name)
    if bands == 1:
        pairs, lone = {
            "visible": (found.pairs, found.lone_thermal),
            "thermal": (found.pairs.values(), found.lone_visible),
        }.get(modality or "", ({}, []))
        unwanted, odd = ({by_name[name].path for name in names} for names in (pairs, lone))
        doubt = (f"is not named as a {modality} image, which is what this model takes.",)
        return [([i], doubt * (i.path in odd)) for i in inputs if i.path not in unwanted]
    if len(inputs) == 2 and len(found.unmarked) == len(by_name) > 0:
        return [(inputs, (f"is taken as thermal, and {inputs[0].path} as visible.",))]
    unnamed = [image for image in inputs if not image.path]
    scenes = [unnamed[i : i + 2] for i in range(0, len(unnamed), 2)]
    scenes += [[by_name[visible], by_name[thermal]] for thermal, visible in found.pairs.items()]
    scenes += [[by_name[x]] for x in (*found.lone_thermal, *found.lone_visible, *found.unmarked)]
    return [(scene, ()) for scene in scenes]


def read_scene(scene: Sequence[Input], bands: int) -> tuple[list[np.ndarray], Doubts]:
    if len(scene) < bands:
        raise InputError(
            f"{scene[-1].path or 'an image'} has no partner, and this model takes pairs. Give both "
            "images, in folders named visible and thermal or with the suffixes _V and _T."
        )
    pictures = [image.read() for image in scene]
    if alike(pictures[0].shape, pictures[-1].shape):
        return pictures, ()
    return pictures, ("differs from its partner in aspect ratio. Register the pair first.",)
