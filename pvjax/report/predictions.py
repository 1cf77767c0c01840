"""Every finished trial's prediction for every image, as one table."""

from typing import TYPE_CHECKING, Any

import numpy as np
from etils import epath

from pvjax.errors import InputError, unknown
from pvjax.report.results import Results, TrialResult
from pvjax.tasks.predictions import FILE_NAME, ImagePredictions, read_image_predictions

if TYPE_CHECKING:
    import pandas

SPLITS = ("val", "test")


def predictions_table(results: Results, workdir: epath.Path, split: str) -> "pandas.DataFrame":
    """Build the table of `NotebookResults.predictions` from the trials' files in a workdir."""
    import pandas

    if split not in SPLITS:
        raise unknown("split", split, SPLITS)
    tables = []
    for trial in results.trials:
        if trial.status != "done":
            continue
        predictions = read_image_predictions(workdir / trial.dir, split)
        if predictions is None:
            raise InputError(
                f"{workdir / trial.dir / FILE_NAME} is missing, or is not a classifier's. For "
                "other tasks, use pvjax.load(TRIAL).predict(images)."
            )
        tables.append(pandas.DataFrame(_columns(trial, predictions)))
    if not tables:
        raise InputError(f"no trial in {workdir} has finished. See each one's status and error.")
    return pandas.concat(tables, ignore_index=True)


def _columns(trial: TrialResult, predictions: ImagePredictions) -> dict[str, Any]:
    """Return one trial's part of the table, by column."""
    classes = np.array(predictions.classes, object)

    def names(labels: np.ndarray) -> list:
        if predictions.is_multilabel:
            return [tuple(classes[row]) for row in labels]
        return classes[labels].tolist()

    columns = {
        "variant": trial.name,
        "seed": trial.seed,
        "fold": trial.fold,
        "path": predictions.paths.astype(object),
        "label": names(predictions.labels),
        "prediction": names(predictions.predicted),
    }
    if predictions.faulty is not None:
        columns["faulty"] = predictions.faulty
    for name, probabilities in zip(classes, predictions.probabilities.T, strict=True):
        columns[f"p({name})" if name in columns else name] = probabilities
    return columns
