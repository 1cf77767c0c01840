"""The files that `predict --explain` writes."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from pvjax.files import write_atomic
from pvjax.tasks import drawing as pictures
from pvjax.tasks.classify.gradcam import grad_cam
from pvjax.tasks.classify.network import Network

LONGEST_STEM = 48


def path_for(folder: Path, image: str) -> Path:
    """The image's name and a hash of its whole path, so that namesakes never collide."""
    digest = hashlib.sha256(os.fsencode(os.path.abspath(image))).hexdigest()[:10]
    return folder / f"{Path(image).stem[:LONGEST_STEM]}-{digest}.png"


def write(
    target: Path,
    original: pictures.Captioned,
    views: Iterable[tuple[Network, np.ndarray]],
    label: int,
    features: bool,
) -> None:
    """The picture, and beside it each network's evidence for `label`; below, their feature maps."""
    panel, overlays, rows = original[1], [original], []
    for number, (network, image) in enumerate(views, 1):
        heat, maps = grad_cam(network.module, network.variables, image, label)
        title = f"{number}: {network.member.model}"
        note = "Grad-CAM" if heat.any() else "no evidence"
        overlays.append((f"{title}\n{note}", pictures.overlay(panel, heat)))
        if features:
            rows += [pictures.feature_row(f"{title}\n{n}", x, panel.size) for n, x in maps.items()]
    write_atomic(target, pictures.png(pictures.sheet([overlays, *rows])))
