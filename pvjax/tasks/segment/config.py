"""Segmentation has no key of its own, only defaults."""

from pvjax.tasks.config import SceneConfig


class Config(SceneConfig):
    defaults = {"data.source": "synthetic_arrays", "data.max_side": 320}
    reads = (*SceneConfig.reads, "data.bands")
