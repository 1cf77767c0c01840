"""The config keys and the defaults of detection."""

from pydantic import Field

from pvjax.tasks import config
from pvjax.tasks.config import SceneConfig


class TestConfig(config.TestConfig):
    """The keys under `test`, which decide the boxes that are reported and scored."""

    confidence: float = Field(0.5, gt=0, lt=1, description="the lowest score of a reported box")
    max_boxes: int | None = Field(
        None, ge=1, description="per image; by default, enough for the densest labelled image"
    )


class Config(SceneConfig):
    """The config of a detector's trial."""

    defaults = {"data.source": "synthetic_pairs", "data.max_side": 416}
    reads = (
        *SceneConfig.reads,
        "data.bands",
        "data.paint",
        "augment.paste",
        "augment.mosaic",
        "test.confidence",
        "test.max_boxes",
    )

    test: TestConfig = TestConfig()
