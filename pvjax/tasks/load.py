"""From the names of saved models to one model that can be run."""

import os
from typing import Any

from pvjax.errors import InputError
from pvjax.tasks.registry import is_known, predictor_of
from pvjax.weights.model_file import SavedModel, read_model


def load(model: str | os.PathLike[str], *more: str | os.PathLike[str]) -> Any:
    """A trial's folder, an exported model or a bundled one by name. Several make an ensemble.

    ```python
    model = pvjax.load("thermal")
    for prediction in model.predict("crops/"):
        print(prediction.path, prediction.label)
    ```
    """
    names = [os.fspath(name) for name in (model, *more)]
    models = [read_model(name) for name in names]
    tasks = list(map(_task, names, models))
    first = predictor_of(tasks[0])(models[0])
    return type(first)(first.join(names, models)) if more else first


def _task(name: str, saved: SavedModel) -> str:
    task, path = saved.description.task, saved.description.task_path
    if found := next((known for known in (task, path) if known and is_known(known)), None):
        return found
    if path is None:
        raise InputError(
            f"{name} is for the task {task!r}, which this pvjax cannot run. Upgrade pvjax."
        )
    raise InputError(
        f"{name} needs the task {task!r} ({path}), and a model file never imports code. Import or "
        "register that class first; on the command line, give --import MODULE."
    )
