"""The report's gallery: the best variant's most confident mistakes, under Grad-CAM.

Every trial keeps the few images, which costs nothing. The overlays need a compilation, so they
are drawn for one trial alone and stored. Neither step of the report needs the data.
"""

import base64
import io
import zipfile
from typing import TYPE_CHECKING

import numpy as np
from etils import epath
from pydantic import TypeAdapter

from pvjax import console
from pvjax.files import write_atomic
from pvjax.report.results import Mistake, Results
from pvjax.report.text import one_line
from pvjax.report.variants import ranked, variants_of

if TYPE_CHECKING:
    from pvjax.tasks.classify.task import Classification

IMAGES, GALLERY = "mistakes.npz", "gallery.json"
SHOWN = 12

_Gallery = TypeAdapter(list[Mistake])


def keep_mistakes(folder: epath.Path, task: "Classification", probabilities: np.ndarray) -> None:
    """The test images that were wrong with most confidence, as the network saw them."""
    test, predicted, confidence = task.splits.test, probabilities.argmax(1), probabilities.max(1)
    wrong = np.flatnonzero(predicted != task.splits.labels[test])
    worst = wrong[np.argsort(-confidence[wrong], kind="stable")[:SHOWN]]
    np.savez_compressed(
        buffer := io.BytesIO(),
        image=task.dataset.images(test[worst]) if len(worst) else np.zeros(0, np.uint8),
        path=np.array([one_line(task.dataset.paths[index]) for index in test[worst]], str),
        label=task.splits.labels[test[worst]],
        predicted=predicted[worst],
        confidence=confidence[worst],
    )
    write_atomic(folder / IMAGES, buffer.getvalue())
    (folder / GALLERY).unlink(missing_ok=True)


def gallery(results: Results, workdir: epath.Path) -> list[Mistake]:
    """Of the first run of the best variant by validation. A report is worth having without it."""
    trials = (trial for variant, _ in ranked(variants_of(results)) for trial in variant.done)
    best = next((trial for trial in trials if (workdir / trial.dir / IMAGES).exists()), None)
    if best is None:
        return []
    stored = workdir / best.dir / GALLERY
    try:
        if not stored.exists():
            write_atomic(stored, _Gallery.dump_json(_draw(stored.parent)))
        return _Gallery.validate_json(stored.read_bytes())
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        reason = str(error).partition("\n")[0]
        console.warn(f"the report has no gallery, as {stored.parent} is incomplete: {reason}")
        return []


def _draw(folder: epath.Path) -> list[Mistake]:
    from pvjax.tasks import drawing as pictures  # With a stored gallery, a report needs no network.
    from pvjax.tasks.classify.gradcam import grad_cam
    from pvjax.tasks.classify.network import Ensemble
    from pvjax.weights.model_file import read_model

    kept, saved = dict(np.load(io.BytesIO((folder / IMAGES).read_bytes()))), read_model(str(folder))
    network, classes, mistakes = Ensemble(saved).networks[0], saved.description.classes, []
    for i, image in enumerate(kept["image"]):
        heat = grad_cam(network.module, network.variables, image, kept["predicted"][i]).heat
        plain = pictures.panel(image)
        mistakes.append(
            Mistake(
                trial=folder.name,
                path=kept["path"][i],
                label=classes[kept["label"][i]],
                predicted=classes[kept["predicted"][i]],
                confidence=kept["confidence"][i],
                image=base64.b64encode(pictures.png(plain)).decode(),
                overlay=base64.b64encode(pictures.png(pictures.overlay(plain, heat))).decode(),
            )
        )
    return mistakes
