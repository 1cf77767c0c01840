"""A thermal file as what it measured: degrees where they are known, and intensity always."""

import io
import os
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from PIL import Image
from pydantic import Field

from pvjax.config.schema import Section
from pvjax.errors import InputError
from pvjax.pixels import decoding, pictures
from pvjax.pixels.raster import upright
from pvjax.thermal import degrees, dji, flir, jpeg, palettes
from pvjax.thermal.tags import Tags, read_tags

Scale = tuple[float, float]
"""The values that are black and white."""

CELSIUS_TIFF = "Temperatures in degrees Celsius"
"""The description of the TIFFs that pvjax writes."""
NO_DEGREES = "is a picture, and holds no temperatures. Use the camera's radiometric file."
NO_PALETTE = (
    "has the colours of no known palette, so its brightness stands in for its heat. "
    "Use the camera's radiometric file, or a white-hot or iron picture."
)
TOO_COLD = "has pixels that are too cold for its settings, such as sky. They count as missing."
NO_UNIT = "holds numbers in no known unit. For degrees, give --unit or --per-count."
SCENE = ("emissivity", "distance", "reflected", "air", "humidity", "window", "window_transmission")


class Radiometry(Section):
    """What the user knows better than the files. None leaves a file's own value."""

    emissivity: float | None = Field(None, gt=0, le=1)
    distance: float | None = Field(None, ge=0, le=2000)
    reflected: float | None = Field(None, gt=-273, le=1000)
    air: float | None = Field(None, ge=-60, le=70)
    humidity: float | None = Field(None, ge=0, le=100)
    window: float | None = Field(None, gt=-273, le=1000)
    window_transmission: float | None = Field(None, gt=0, le=1)
    unit: Literal["celsius", "kelvin", "fahrenheit"] | None = None
    per_count: float | None = Field(None, gt=0)

    @property
    def scene(self) -> dict[str, float]:
        """The settings that apply to FLIR's counts."""
        return self.model_dump(include=set(SCENE), exclude_none=True)


@dataclass(frozen=True)
class Thermogram:
    """`values` is float32 [H, W], and rises with the temperature.

    Degrees and counts compare between frames. The greys of a picture do not, since cameras
    stretch each frame anew, and `colour` is the brightness of a picture that fits no palette.
    `note` follows the file's name, and says why there are no degrees or what was assumed.
    """

    values: np.ndarray
    unit: Literal["celsius", "counts", "grey", "colour"]
    note: str = ""

    @property
    def celsius(self) -> np.ndarray | None:
        return self.values if self.unit == "celsius" else None

    @property
    def measured(self) -> bool:
        return self.unit in ("celsius", "counts")

    def require_celsius(self, name: object) -> np.ndarray:
        if self.celsius is None:
            raise InputError(f"{name} {self.note if self.measured else NO_DEGREES}")
        return self.celsius

    def picture(self, scale: Scale | None = None) -> np.ndarray:
        """White-hot uint8 [H, W, 1]. With no scale, one that a hot spot does not flatten."""
        low, high = scale or (common_scale([self.sample()]) if self.measured else (0, 255))
        levels = (np.nan_to_num(self.values, nan=low) - low) * (255 / (high - low))
        return np.rint(levels.clip(0, 255)).astype(np.uint8)[..., None]

    def sample(self) -> np.ndarray:
        """1,001 values at even ranks, from the lowest to the highest."""
        known = np.sort(self.values[np.isfinite(self.values)])
        return known[np.linspace(0, len(known) - 1, 1001, dtype=int)]


def common_scale(samples: list[np.ndarray]) -> Scale:
    """One scale for some frames: all but their extremes, with room above for faults to show."""
    low, high, highest = np.percentile(np.concatenate(samples), [0.2, 99.5, 100])
    high = min(highest, high + (high - low) / 4) if high > low else highest
    return float(low), float(max(high, low + 1e-2))


def read_thermal(
    source: str | os.PathLike[str] | bytes,
    radiometry: Radiometry | None = None,
    page: int = 0,
    name: str | None = None,
) -> Thermogram:
    """On the pixels of the picture that `decode` gives. Missing values are the coldest."""
    found = read_measurement(source, radiometry, page, name)
    values = found.values
    if np.isnan(values).any():
        values = np.nan_to_num(values, nan=np.nanmin(values))
    if found.measured and (raw := _jpeg(source)) and (size := jpeg.read_header(raw).size):
        size = size[::-1] if pictures.orientation(raw) > 4 else size
        values = np.array(Image.fromarray(values).resize(size, Image.Resampling.BILINEAR))
    return replace(found, values=values)


def read_measurement(
    source: str | os.PathLike[str] | bytes,
    radiometry: Radiometry | None = None,
    page: int = 0,
    name: str | None = None,
) -> Thermogram:
    """Upright, on the sensor's pixels, which may be fewer. Missing values are NaN."""
    name = name or ("the image" if isinstance(source, bytes) else str(source))
    radiometry = radiometry or Radiometry()
    if raw := _jpeg(source):
        try:
            found = _embedded(jpeg.read_header(raw), radiometry)
        except InputError as error:
            raise InputError(f"{name} {error}") from None
        if found:
            return replace(found, values=_upright(found.values, raw, name))
    pixels = pictures.read_pixels(source, name, page)
    tags = read_tags(io.BytesIO(source) if isinstance(source, bytes) else source, page)
    if found := _raster(pixels, tags, radiometry):
        return found
    found = from_picture(decoding.decode(pixels, name))
    if found.unit == "grey" and (tags.description or "").lower() == "blackhot":
        return replace(found, values=255 - found.values)
    return found


def is_radiometric(path: str | os.PathLike[str]) -> bool:
    """Whether the file is a JPEG with counts in it, whole or not."""
    header = jpeg.read_header(_jpeg(path) or b"")
    try:
        return flir.read(header) is not None or dji.read(header) is not None
    except InputError:
        return True


def from_picture(picture: np.ndarray) -> Thermogram:
    """The intensity of a uint8 [H, W, 1 or 3] picture."""
    if palette := palettes.identify(picture):
        return Thermogram(palettes.invert(picture, palette), "grey", NO_DEGREES)
    return Thermogram(palettes.brightness(picture), "colour", NO_PALETTE)


def _jpeg(source: str | os.PathLike[str] | bytes) -> bytes | None:
    """The whole file if it is a JPEG. A stack of TIFF pages may not fit in memory."""
    if isinstance(source, bytes):
        return source if source.startswith(jpeg.START) else None
    if not (os.path.isfile(source) and os.access(source, os.R_OK)):
        return None  # The decoder will say what is wrong with it.
    with open(source, "rb") as file:
        return jpeg.START + file.read() if file.read(len(jpeg.START)) == jpeg.START else None


def _embedded(header: jpeg.Header, radiometry: Radiometry) -> Thermogram | None:
    if found := flir.read(header):
        counts, calibration = found
        calibration = replace(calibration, **radiometry.scene)  # type: ignore[arg-type]
        for key in ("emissivity", "window_transmission"):
            if not 0 < (share := getattr(calibration, key)) <= 1:
                flag = key.replace("_", "-")
                raise InputError(f"states {share:g} as its {key}. Give --{flag}.")
        celsius = calibration.celsius(counts).astype(np.float32)
        if np.isnan(celsius).mean() > 0.5:
            raise InputError(
                f"has counts that no temperature explains at an emissivity of "
                f"{calibration.emissivity:.2g} and {calibration.reflected:.0f} °C reflected. "
                "Give --emissivity and --reflected, or copy it again."
            )
        return Thermogram(celsius, "celsius", TOO_COLD if np.isnan(celsius).any() else "")
    if (raw := dji.read(header)) is not None:
        return Thermogram(raw.astype(np.float32), "counts", dji.NO_DEGREES)
    return None


def _upright(values: np.ndarray, raw: bytes, name: str) -> np.ndarray:
    decoding.decode(raw, name)  # Counts have no checksum, so a damaged picture condemns them too.
    return np.ascontiguousarray(upright(values, pictures.orientation(raw)))


def _raster(pixels: np.ndarray, tags: Tags, radiometry: Radiometry) -> Thermogram | None:
    """One band of numbers that are wider than a byte. None if they are only a picture."""
    bands = np.atleast_3d(pixels)
    if pixels.dtype.itemsize == 1 or (bands.shape[2] > 2 and np.ptp(bands[..., :3], axis=2).any()):
        return None
    stored = np.asarray(bands[..., 0])
    known = (stored > np.float32(decoding.NO_DATA[0])) & (stored < np.float32(decoding.NO_DATA[1]))
    known &= ~np.ma.getmaskarray(bands)[..., 0]
    values = np.where(known, stored, np.nan).astype(np.float32)
    filled = values[known & (values != 0)]  # Zero fills the margins of kelvin and of counts.
    unit, notes = _stated_unit(tags, radiometry, pixels.dtype), []
    if not filled.size or (unit is None and degrees.is_picture(filled)):
        return None
    linear = tags.kelvin_per_count != 0 or pixels.dtype.kind == "f"
    if unit is None and linear and (unit := degrees.usual_unit(filled)):
        flag = "--unit" if unit.step == 1 else "--per-count"
        notes.append(f"states no unit, and is read as {unit}. If that is wrong, give {flag}.")
    if unit is None:
        return Thermogram(values, "counts", NO_UNIT)
    celsius = unit.celsius(values)
    celsius[celsius <= -273] = np.nan
    if np.isnan(celsius).all():
        return Thermogram(values, "counts", f"is below absolute zero as {unit}. Check --unit.")
    if radiometry.scene:
        notes.append("is already in degrees, so the emissivity and the like do not apply.")
    return Thermogram(celsius, "celsius", " It ".join(notes))


def _stated_unit(tags: Tags, radiometry: Radiometry, dtype: np.dtype) -> degrees.Unit | None:
    if tags.description == CELSIUS_TIFF:
        return degrees.Unit("celsius")
    if radiometry.unit or radiometry.per_count:
        return degrees.Unit(radiometry.unit or "kelvin", radiometry.per_count or 1)
    if tags.kelvin_per_count and dtype.kind != "f":  # A conversion to floats keeps the tag.
        return degrees.Unit("kelvin", tags.kelvin_per_count)
    return None
