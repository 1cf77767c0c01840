"""Every task by name."""

from pvjax.tasks.classify import Classification
from pvjax.tasks.task import Task

TASKS: dict[str, type[Task]] = {"classify": Classification}
