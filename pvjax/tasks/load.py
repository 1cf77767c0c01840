"""From the names of saved models to one model that can be run."""

import statistics
from collections.abc import Sequence

from pvjax.data.sources.listing import class_key
from pvjax.errors import InputError
from pvjax.tasks.classify.predictor import Classifier
from pvjax.tasks.detect.predictor import Detector
from pvjax.tasks.segment.predictor import Segmenter
from pvjax.weights.model_file import Calibration, SavedModel, read_model

Model = Classifier | Detector | Segmenter

BY_TASK: dict[str, type[Model]] = {"classify": Classifier, "detect": Detector, "segment": Segmenter}
"""The commands know no task. They call a model's `stream`, `evaluate` and `portable`."""

_SPLIT = {"fingerprint", "split", "split_seed", "val_fraction", "test_fraction", "folds", "fold"}


def load(names: Sequence[str]) -> Model:
    models = [read_model(name) for name in names]
    for name, saved in zip(names, models, strict=True):
        if saved.description.task not in BY_TASK:
            raise InputError(
                f"{name} is for the task {saved.description.task!r}, which this pvjax cannot run. "
                "Upgrade pvjax."
            )
    return BY_TASK[models[0].description.task](_joined(names, models))


def _joined(names: Sequence[str], models: list[SavedModel]) -> SavedModel:
    """One ensemble. No validation data is at hand, so it has a mean temperature and no threshold.

    It has a test split of its own only if all the models have the same one.
    """
    first, *others = descriptions = [saved.description for saved in models]
    if not others:
        return models[0]
    for name, other in zip(names[1:], others, strict=True):
        same_classes = list(map(class_key, other.classes)) == list(map(class_key, first.classes))
        if not same_classes or {first.task, other.task} != {"classify"}:
            raise InputError(
                f"{names[0]} and {name} make no ensemble. Give classifiers of the same classes."
            )
    one_split = all(o.data.get(key) == first.data.get(key) for o in others for key in _SPLIT)
    temperatures = [d.calibration.temperature if d.calibration else 1 for d in descriptions]
    joined = SavedModel(first, [variables for saved in models for variables in saved.variables])
    return joined.with_description(
        members=[member for description in descriptions for member in description.members],
        data=first.data if one_split else {"name": first.data.get("name")},
        calibration=Calibration(temperature=statistics.mean(temperatures)),
    )
