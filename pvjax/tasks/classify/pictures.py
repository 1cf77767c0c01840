"""Grad-CAM, drawn: the files of `predict --explain`, and the report's most confident mistakes.

Every trial keeps its few mistakes, which costs nothing. The overlays need a compilation, so they
are drawn for one trial alone and stored.
"""

import base64
import io
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from etils import epath
from PIL import Image
from pydantic import BaseModel, TypeAdapter

from pvjax.console import one_line
from pvjax.storage.files import write_atomic
from pvjax.tasks import drawing
from pvjax.tasks.classify.gradcam import grad_cam
from pvjax.tasks.classify.network import Ensemble, Network
from pvjax.tasks.scores import Gallery, Picture
from pvjax.weights.model_file import read_model

if TYPE_CHECKING:
    from pvjax.data.dataset import Dataset
    from pvjax.data.splits import Splits

IMAGES, GALLERY = "mistakes.npz", "gallery.json"
SHOWN = 12


class Mistake(BaseModel):
    """A row of GALLERY. The pictures are PNG files in base64."""

    path: str
    label: str
    predicted: str
    confidence: float
    image: str
    overlay: str | None


_Mistakes = TypeAdapter(list[Mistake])


def write_explanation(
    target: Path,
    original: drawing.Captioned,
    views: Iterable[tuple[Network, np.ndarray]],
    label: int,
    features: bool,
) -> bool:
    """The picture, and beside it each network's evidence for `label`; below, their feature maps.

    False, with nothing written, if no network offers maps.
    """
    panel, overlays, rows = original[1], [original], []
    for number, (network, image) in enumerate(views, 1):
        heat, maps = grad_cam(network.module, network.variables, image, label)
        title = f"{number}: {network.member.model}"
        if maps:
            note = "Grad-CAM" if heat.any() else "no evidence"
            overlays.append((f"{title}\n{note}", drawing.overlay(panel, heat)))
        if features:
            rows += [drawing.feature_row(f"{title}\n{n}", x, panel.size) for n, x in maps.items()]
    if explained := len(overlays) > 1:
        write_atomic(target, drawing.png(drawing.sheet([overlays, *rows])))
    return explained


def keep_mistakes(
    folder: epath.Path, dataset: "Dataset", splits: "Splits", probabilities: np.ndarray
) -> None:
    """The test images that were wrong with most confidence, as the network saw them."""
    test, predicted, confidence = splits.test, probabilities.argmax(1), probabilities.max(1)
    wrong = np.flatnonzero(predicted != splits.labels[test])
    worst = wrong[np.argsort(-confidence[wrong], kind="stable")[:SHOWN]]
    np.savez_compressed(
        buffer := io.BytesIO(),
        image=dataset.images(test[worst]) if len(worst) else np.zeros(0, np.uint8),
        path=np.array([one_line(dataset.paths[index]) for index in test[worst]], str),
        label=splits.labels[test[worst]],
        predicted=predicted[worst],
        confidence=confidence[worst],
    )
    write_atomic(folder / IMAGES, buffer.getvalue())
    (folder / GALLERY).unlink(missing_ok=True)


def gallery(folder: epath.Path) -> Gallery | None:
    if not (folder / IMAGES).exists():
        return None
    if not (stored := folder / GALLERY).exists():
        write_atomic(stored, _Mistakes.dump_json(_draw(folder)))
    mistakes = _Mistakes.validate_json(stored.read_bytes())
    note = "Each image beside its Grad-CAM overlay, which shows what drove the wrong answer."
    if not any(mistake.overlay for mistake in mistakes):
        note = "Grad-CAM is skipped: this model offers no feature maps."
    pictures = [
        Picture(
            [f"data:image/png;base64,{png}" for png in (m.image, m.overlay) if png],
            f"{m.label} taken for {m.predicted} ({m.confidence:.1%})",
            [m.path, folder.name],
        )
        for m in mistakes
    ]
    return Gallery("Confident mistakes", note, pictures)


def _draw(folder: epath.Path) -> list[Mistake]:
    kept, saved = dict(np.load(io.BytesIO((folder / IMAGES).read_bytes()))), read_model(str(folder))
    network, classes, mistakes = Ensemble(saved).networks[0], saved.description.classes, []
    for i, image in enumerate(kept["image"]):
        heat, maps = grad_cam(network.module, network.variables, image, kept["predicted"][i])
        plain = drawing.panel(image)
        mistakes.append(
            Mistake(
                path=kept["path"][i],
                label=classes[kept["label"][i]],
                predicted=classes[kept["predicted"][i]],
                confidence=kept["confidence"][i],
                image=_encoded(plain),
                overlay=_encoded(drawing.overlay(plain, heat)) if maps else None,
            )
        )
    return mistakes


def _encoded(picture: Image.Image) -> str:
    return base64.b64encode(drawing.png(picture)).decode()
