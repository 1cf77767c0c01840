"""A decoded picture in the shape that a model takes."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from PIL import Image
from pydantic import PositiveInt, model_serializer

from pvjax.config.schema import Section
from pvjax.pixels.decoding import decode
from pvjax.pixels.pictures import Source

__all__ = ["Encoding", "Preprocessing", "Source", "band_channels", "decode", "fit", "fit_bands"]

Encoding = Literal["absolute", "local"]


class Preprocessing(Section):
    """The shape in which a model takes its images. 4 or 6 channels are a pair, visible first.

    With `temperatures`, the last band is those in place of the picture: see `encodings`.
    """

    height: PositiveInt
    width: PositiveInt
    channels: Literal[1, 3, 4, 6]
    temperatures: Encoding | None = None

    @model_serializer(mode="wrap")
    def _as_released(self, dump: Callable[..., dict[str, object]]) -> dict[str, object]:
        """A model of pictures is described as it always was."""
        return {key: value for key, value in dump(self).items() if value is not None}

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.height, self.width, self.channels


def fit(image: np.ndarray, preprocessing: Preprocessing) -> np.ndarray:
    """A decoded picture, stretched with antialiasing to a model's size and channels."""
    height, width, channels = preprocessing.height, preprocessing.width, preprocessing.channels
    if image.shape == (height, width, channels):
        return image
    picture = Image.fromarray(image[..., 0] if image.shape[-1] == 1 else image)
    picture = picture.resize((width, height), Image.Resampling.BILINEAR)
    return np.array(picture.convert("L" if channels == 1 else "RGB")).reshape(height, width, -1)


def fit_bands(bands: Sequence[np.ndarray], preprocessing: Preprocessing) -> np.ndarray:
    """One decoded picture, or a visible and a thermal one, as the one image that a model takes."""
    total = preprocessing.channels
    shapes = (preprocessing.model_copy(update={"channels": c}) for c in band_channels(total))
    return np.concatenate([fit(*pair) for pair in zip(bands, shapes, strict=True)], -1)


def band_channels(channels: int) -> tuple[int, ...]:
    """The channels of each band of an image."""
    return (3, channels - 3) if channels > 3 else (channels,)
