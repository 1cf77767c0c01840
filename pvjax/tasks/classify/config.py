"""The config of a classification trial, with the keys that only this task has."""

from typing import Literal, Self

from pydantic import Field, model_validator

from pvjax.config.schema import Section
from pvjax.tasks import config


class TrainConfig(config.TrainConfig):
    """The `train` keys of every task, and the weighting of classes."""

    class_weights: float = Field(0, ge=0, le=1, description="weigh a class by count ** -this")


class TestConfig(config.TestConfig):
    """The `test` keys: how a trained classifier predicts, and what else is measured."""

    flips: Literal["none", "mirror", "all"] = Field("none", description="average over these flips")
    analyses: tuple[Literal["open_set", "robustness"], ...] = Field((), description="extra tables")
    metrics: config.Names = Field((), description="auroc, average_precision or module:function")
    recall: float | None = Field(None, gt=0, lt=1, description="fit a threshold that finds faults")
    healthy: config.Names = Field((), description="the classes that are no fault")


class DistillConfig(Section):
    """The `distill` keys: learning from a teacher's probabilities as well as from labels."""

    teacher: str | None = Field(None, description="a trial, an ensemble or an exported model")
    temperature: float = Field(2, gt=0)
    weight: float = Field(0.7, gt=0, le=1, description="the teacher's fraction of the loss")


class Config(config.TrialConfig):
    """All the settings of a classification trial."""

    reads = (
        *("data.balance", "data.fill_to", "train.class_weights", "test.flips", "test.analyses"),
        *("model.pretrained", "distill.teacher", "data.segmenter", "train.views"),
        *("train.loss", "augment.mixup", "augment.cutmix"),
        *("test.metrics", "test.recall", "test.healthy"),
    )
    model_keys = ("model.start_from", "distill.teacher", "data.segmenter")

    train: TrainConfig = TrainConfig()
    test: TestConfig = TestConfig()
    distill: DistillConfig = DistillConfig()

    @model_validator(mode="after")
    def _cutmix_has_pixels(self) -> Self:
        if self.augment.cutmix and self.train.views:
            raise ValueError(
                "augment.cutmix cuts pixels, and train.views caches features. Set train.views = 0, "
                "for the baseline too, or use augment.mixup."
            )
        return self

    @model_validator(mode="after")
    def _threshold_keys_have_a_recall(self) -> Self:
        if self.train.monitor == "fault_recall":
            raise ValueError(
                "train.monitor: the threshold gives every validation the same fault_recall. "
                "Monitor fault_precision."
            )
        if not self.test.recall and (self.test.healthy or self.train.monitor == "fault_precision"):
            key = "test.healthy" if self.test.healthy else "train.monitor = fault_precision"
            raise ValueError(f"{key} needs a threshold. Set test.recall, such as 0.95.")
        return self
