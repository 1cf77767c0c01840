"""The defaults of segmentation, which has no config keys of its own."""

from pvjax.tasks.config import SceneConfig


class Config(SceneConfig):
    """The config of a segmenter's trial."""

    defaults = {"data.source": "synthetic_arrays", "data.max_side": 320}
    reads = (*SceneConfig.reads, "data.bands")
