"""Draws Grad-CAM: the files of `predict --explain`, and the report's most confident mistakes.

Every trial keeps the images of a few mistakes, which costs nothing. Their overlays need a
compilation, so they are drawn only for the trial that the report shows, and are then stored.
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

MISTAKES_FILE = "mistakes.npz"
GALLERY_FILE = "gallery.json"
MAX_MISTAKES = 12
MIN_HEAT_SIDE = 6
"""A heat map with fewer rows or columns shows only a blob, so the report takes an earlier map."""


class Mistake(BaseModel):
    """One entry of a trial's `GALLERY_FILE`.

    Attributes:
        path: The test image's file.
        label: Its true class.
        predicted: The class that the model gave it.
        confidence: The calibrated probability of that class.
        image: The image as the network saw it, as a PNG file in base64.
        overlay: The same with the Grad-CAM heat on it, or None if no map is fine enough.
        heat_grid: The rows and columns of the map that was explained. Earlier releases stored none.
    """

    path: str
    label: str
    predicted: str
    confidence: float
    image: str
    overlay: str | None
    heat_grid: tuple[int, int] | None = None


_MISTAKE_LIST = TypeAdapter(list[Mistake])


def write_explanation(
    target: Path,
    original: drawing.Captioned,
    views: Iterable[tuple[Network, np.ndarray]],
    label: int,
    features: bool,
) -> bool:
    """Write a sheet that shows a picture, and beside it each network's evidence for a class.

    Args:
        target: The PNG file to write.
        original: The picture's caption and its panel.
        views: Each network, with the picture as that network takes it.
        label: The class to explain.
        features: Whether to add a row for each of the networks' feature maps.

    Returns:
        Whether the sheet was written. It is not if no network offers feature maps.
    """
    _, panel = original
    overlays, feature_rows = [], []
    for number, (network, image) in enumerate(views, 1):
        heat, maps = grad_cam(network.module, network.variables, image, label)
        title = f"{number}: {network.member.model}"
        if maps:
            note = "Grad-CAM" if heat.any() else "no evidence"
            overlays.append((f"{title}\n{note}", drawing.overlay(panel, heat)))
        if features:
            for name, values in maps.items():
                feature_rows.append(drawing.feature_row(f"{title}\n{name}", values, panel.size))
    if not overlays:
        return False
    write_atomic(target, drawing.png(drawing.sheet([[original, *overlays], *feature_rows])))
    return True


def keep_mistakes(
    folder: epath.Path, dataset: "Dataset", splits: "Splits", probabilities: np.ndarray
) -> None:
    """Store the test images that a trial got wrong with the most confidence.

    Args:
        folder: The trial's folder.
        dataset: Its data.
        splits: Its splits.
        probabilities: Its calibrated predictions for the test split, `[N, classes]`.
    """
    predicted, confidence = probabilities.argmax(1), probabilities.max(1)
    wrong = np.flatnonzero(predicted != splits.labels[splits.test])
    worst = wrong[np.argsort(-confidence[wrong], kind="stable")[:MAX_MISTAKES]]
    indices = splits.test[worst]

    buffer = io.BytesIO()
    np.savez_compressed(
        buffer,
        image=dataset.images(indices) if len(indices) else np.zeros(0, np.uint8),
        path=np.array([one_line(dataset.paths[index]) for index in indices], str),
        label=splits.labels[indices],
        predicted=predicted[worst],
        confidence=confidence[worst],
    )
    write_atomic(folder / MISTAKES_FILE, buffer.getvalue())
    (folder / GALLERY_FILE).unlink(missing_ok=True)  # It would show an earlier model's mistakes.


def gallery(folder: epath.Path) -> Gallery | None:
    """Return the gallery of a trial's mistakes, which is drawn once. None if it has kept none."""
    if not (folder / MISTAKES_FILE).exists():
        return None
    stored = folder / GALLERY_FILE
    if not stored.exists():
        write_atomic(stored, _MISTAKE_LIST.dump_json(_draw_mistakes(folder)))
    mistakes = _MISTAKE_LIST.validate_json(stored.read_bytes())

    pictures = []
    for mistake in mistakes:
        urls = [f"data:image/png;base64,{png}" for png in (mistake.image, mistake.overlay) if png]
        caption = f"{mistake.label} taken for {mistake.predicted} ({mistake.confidence:.1%})"
        pictures.append(Picture(urls, caption, details=[mistake.path, folder.name]))

    if any(mistake.overlay for mistake in mistakes):
        note = "Each image beside its Grad-CAM overlay, the evidence for the wrong answer."
        if grid := mistakes[0].heat_grid:
            note += f" It comes from a map of {grid[0]}×{grid[1]} cells, and omits coarser stages."
    else:
        cells = f"{MIN_HEAT_SIDE}×{MIN_HEAT_SIDE} cells"
        note = f"Grad-CAM is skipped: this model offers no feature map of {cells} or more."
    return Gallery("Confident mistakes", note, pictures)


def _draw_mistakes(folder: epath.Path) -> list[Mistake]:
    """Run Grad-CAM with a trial's model on the images that `keep_mistakes` stored."""
    kept = dict(np.load(io.BytesIO((folder / MISTAKES_FILE).read_bytes())))
    saved = read_model(str(folder))
    network, classes = Ensemble(saved).networks[0], saved.description.classes
    mistakes = []
    for i, image in enumerate(kept["image"]):
        answer = kept["predicted"][i]
        heat, maps = grad_cam(network.module, network.variables, image, answer, MIN_HEAT_SIDE)
        panel = drawing.panel(image)
        mistake = Mistake(
            path=kept["path"][i],
            label=classes[kept["label"][i]],
            predicted=classes[answer],
            confidence=kept["confidence"][i],
            image=_base64_png(panel),
            overlay=_base64_png(drawing.overlay(panel, heat)) if maps else None,
            heat_grid=heat.shape if maps else None,
        )
        mistakes.append(mistake)
    return mistakes


def _base64_png(picture: Image.Image) -> str:
    return base64.b64encode(drawing.png(picture)).decode()
