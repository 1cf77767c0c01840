"""The keys that only detection reads."""

from pydantic import Field

from pvjax.config.schema import Section
from pvjax.tasks.config import SceneConfig


class TestConfig(Section):
    confidence: float = Field(0.5, gt=0, lt=1, description="the least score of a reported box")


class Config(SceneConfig):
    defaults = {"data.source": "synthetic_pairs", "data.max_side": 416}
    reads = (
        *SceneConfig.reads,
        "model.pretrained",
        "data.bands",
        "data.paint",
        "augment.paste",
        "augment.mosaic",
        "test.confidence",
    )

    test: TestConfig = TestConfig()
