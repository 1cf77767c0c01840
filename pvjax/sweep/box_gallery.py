"""The report's pictures of a detector: test scenes with the true boxes and the found ones."""

import base64
import io

import numpy as np
from etils import epath
from pydantic import TypeAdapter

from pvjax import console
from pvjax.data.images import band_channels
from pvjax.files import write_atomic
from pvjax.report.results import Results, Sample
from pvjax.report.text import one_line
from pvjax.report.variants import ranked, variants_of
from pvjax.tasks.detect.pictures import Box, named, side_by_side
from pvjax.tasks.detect.task import Detection

SAMPLES = "samples.json"
SHOWN = 6

_Samples = TypeAdapter(list[Sample])


def keep_samples(folder: epath.Path, task: Detection, found: dict[str, np.ndarray]) -> None:
    """Scenes at even steps through the test part, so that they are not picked for their looks."""
    test, samples = task.splits.test, []
    for row in np.unique(np.linspace(0, len(test) - 1, SHOWN).astype(int)):
        image, (boxes, labels) = task.dataset.image(int(test[row])), task.dataset.boxes(test[row])
        true = [Box(task.classes[c], 1, box) for c, box in zip(labels, boxes.tolist(), strict=True)]
        ours = named(
            {k: v[row] for k, v in found.items()}, task.classes, task.config.test.confidence
        )
        bands = np.split(image, band_channels(image.shape[-1])[:-1], axis=-1)
        side_by_side(bands, ours, true).save(file := io.BytesIO(), "JPEG", quality=85)
        path, jpeg = one_line(task.dataset.paths[test[row]]), base64.b64encode(file.getvalue())
        samples.append(Sample(trial=folder.name, path=path, image=jpeg.decode()))
    write_atomic(folder / SAMPLES, _Samples.dump_json(samples))


def samples(results: Results, workdir: epath.Path) -> list[Sample]:
    """Of the first run of the best variant by validation."""
    trials = (trial for variant, _ in ranked(variants_of(results)) for trial in variant.done)
    for stored in (path for t in trials if (path := workdir / t.dir / SAMPLES).exists()):
        try:
            return _Samples.validate_json(stored.read_bytes())
        except ValueError:
            console.warn(f"the report leaves out {stored}, which is damaged.")
    return []
