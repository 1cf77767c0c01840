"""Every task by name."""

from pvjax.tasks.classify import Classification
from pvjax.tasks.detect import Detection
from pvjax.tasks.segment import Segmentation
from pvjax.tasks.task import Task

TASKS: dict[str, type[Task]] = {
    "classify": Classification,
    "detect": Detection,
    "segment": Segmentation,
}
