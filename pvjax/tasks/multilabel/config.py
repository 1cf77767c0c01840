"""The config of a multi-label trial, which is a classifier's without the keys for one label."""

from typing import Self

from pydantic import model_validator

from pvjax.tasks.classify import config


class Config(config.Config):
    """All the settings of a multi-label trial."""

    @model_validator(mode="after")
    def _has_no_key_for_one_label(self) -> Self:
        values = {
            "data.hold_out": self.data.hold_out,
            "test.analyses": self.test.analyses,
            "distill.teacher": self.distill.teacher,
        }
        for key, value in values.items():
            if value:
                raise ValueError(f"{key} needs one class per image, not several: leave it out")
        return self
