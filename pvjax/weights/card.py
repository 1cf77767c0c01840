"""Read the JSON files that timm and Transformers keep beside a weight file."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from etils import epath

Rgb = tuple[float, float, float]
FILES = ("config.json", "preprocessor_config.json")


@dataclass(frozen=True)
class Card:
    """What those files say about the weights.

    Attributes:
        config: The contents of `config.json`, as timm or Transformers wrote it.
        normalisation: The `(mean, std)` for which the weights expect (x − mean) / std, if given.
    """

    config: Mapping[str, Any] = field(default_factory=dict)
    normalisation: tuple[Rgb, Rgb] | None = None


def read_card(folder: epath.Path) -> Card:
    """Read the `FILES` in a folder. The card is blank if they are missing or another program's."""
    config, preprocessor = (_read_json(folder / name) for name in FILES)
    is_from_transformers = "model_type" in config
    try:
        if is_from_transformers:
            mean, std = preprocessor["image_mean"], preprocessor["image_std"]
        else:
            mean, std = config["pretrained_cfg"]["mean"], config["pretrained_cfg"]["std"]
        return Card(config, (_rgb(mean), _rgb(std)))
    except (KeyError, TypeError, ValueError):
        return Card(config if is_from_transformers else {})


def _read_json(path: epath.Path) -> dict[str, Any]:
    """Return the JSON object in a file, or an empty dict if there is no such object."""
    try:
        document = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return document if isinstance(document, dict) else {}


def _rgb(values: Any) -> Rgb:
    """Convert exactly three numbers to floats, or raise a `TypeError` or `ValueError`."""
    red, green, blue = map(float, values)
    return red, green, blue
