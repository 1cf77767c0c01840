"""Resize decoded pictures to the shape that a model takes."""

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
    """The shape in which a model takes its images.

    Attributes:
        height: The rows of pixels.
        width: The columns of pixels.
        channels: 1 or 3 for a single image. 4 or 6 are a pair, with the visible channels first.
        temperatures: If it is set, the last band holds temperatures in this encoding in place of
            the picture. The module `encodings` defines them.
    """

    height: PositiveInt
    width: PositiveInt
    channels: Literal[1, 3, 4, 6]
    temperatures: Encoding | None = None

    @model_serializer(mode="wrap")
    def _without_unset_fields(self, dump: Callable[..., dict[str, object]]) -> dict[str, object]:
        """Leave out `temperatures` when it is unset, so that stored descriptions stay the same."""
        return {key: value for key, value in dump(self).items() if value is not None}

    @property
    def shape(self) -> tuple[int, int, int]:
        """The height, width and channels."""
        return self.height, self.width, self.channels


def fit(image: np.ndarray, preprocessing: Preprocessing) -> np.ndarray:
    """Stretch a uint8 [H, W, C] picture, with antialiasing, to a model's size and channels."""
    height, width, channels = preprocessing.height, preprocessing.width, preprocessing.channels
    if image.shape == (height, width, channels):
        return image
    picture = Image.fromarray(image[..., 0] if image.shape[-1] == 1 else image)
    picture = picture.resize((width, height), Image.Resampling.BILINEAR)
    return np.array(picture.convert("L" if channels == 1 else "RGB")).reshape(height, width, -1)


def fit_bands(bands: Sequence[np.ndarray], preprocessing: Preprocessing) -> np.ndarray:
    """Fit one picture, or a visible and a thermal one, into the one image that a model takes."""
    fitted = []
    for band, channels in zip(bands, band_channels(preprocessing.channels), strict=True):
        fitted.append(fit(band, preprocessing.model_copy(update={"channels": channels})))
    return np.concatenate(fitted, axis=-1)


def band_channels(channels: int) -> tuple[int, ...]:
    """Divide an image's channels among its bands: 4 is a pair of (3, 1), and 3 is just (3,)."""
    return (3, channels - 3) if channels > 3 else (channels,)
