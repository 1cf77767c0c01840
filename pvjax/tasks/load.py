"""`pvjax.load`, which turns the names of saved models into one model that can be run."""

import os
from typing import Any

from pvjax.errors import InputError
from pvjax.tasks.registry import is_known, predictor_of
from pvjax.weights.model_file import SavedModel, read_model


def load(model: str | os.PathLike[str], *more: str | os.PathLike[str]) -> Any:
    """Open a trained model, or several classifiers as one ensemble.

    ```python
    model = pvjax.load("thermal")
    for prediction in model.predict("crops/"):
        print(prediction.path, prediction.label)
    ```

    Args:
        model: A trial's folder, an exported model file, or the name of a bundled model.
        *more: Further classifiers of the same classes. Their logits are averaged.

    Returns:
        The predictor of the model's task. It has `classes` and `predict(images)`.

    Raises:
        InputError: A model cannot be read, needs a class that has not been imported, or does not
            fit into the ensemble.
    """
    names = [os.fspath(name) for name in (model, *more)]
    models = [read_model(name) for name in names]
    tasks = [task_name(name, saved) for name, saved in zip(names, models, strict=True)]
    predictor = predictor_of(tasks[0])(models[0])
    if not more:
        return predictor
    return type(predictor)(predictor.join(names, models))


def task_name(name: str, saved: SavedModel) -> str:
    """Return the name under which this process knows a model's task, without importing code."""
    task, class_path = saved.description.task, saved.description.task_path
    for candidate in (task, class_path):
        if candidate and is_known(candidate):
            return candidate
    if class_path is None:
        raise InputError(
            f"{name} is for the task {task!r}, which this pvjax cannot run. Upgrade pvjax."
        )
    raise InputError(
        f"{name} needs the task {task!r} ({class_path}), and a model file never imports code. "
        "Import or register that class first; on the command line, give --import MODULE."
    )
