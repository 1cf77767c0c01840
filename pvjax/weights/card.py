"""What the JSON files beside a weight file say about it."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from etils import epath

Rgb = tuple[float, float, float]
FILES = ("config.json", "preprocessor_config.json")


class Card(NamedTuple):
    """`config` is timm's or Transformers' own. The weights expect (x − mean) / std."""

    config: Mapping[str, Any] = {}
    normalisation: tuple[Rgb, Rgb] | None = None


def read_card(folder: epath.Path) -> Card:
    """Blank where the files are missing, or are some other program's."""
    config, preprocessor = (_document(folder / name) for name in FILES)
    try:
        if "model_type" in config:
            mean, std = preprocessor["image_mean"], preprocessor["image_std"]
        else:
            mean, std = config["pretrained_cfg"]["mean"], config["pretrained_cfg"]["std"]
        return Card(config, (_rgb(mean), _rgb(std)))
    except (KeyError, TypeError, ValueError):
        return Card(config if "model_type" in config else {})


def _document(path: epath.Path) -> dict[str, Any]:
    try:
        document = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return document if isinstance(document, dict) else {}


def _rgb(values: Any) -> Rgb:
    r, g, b = map(float, values)
    return r, g, b
