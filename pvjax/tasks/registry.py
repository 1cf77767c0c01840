"""Every task by name."""

from pvjax.tasks.classify.task import Classification
from pvjax.tasks.detect.task import Detection
from pvjax.tasks.segment.task import Segmentation
from pvjax.tasks.task import Task

TASKS: dict[str, type[Task]] = {
    "classify": Classification,
    "detect": Detection,
    "segment": Segmentation,
}
