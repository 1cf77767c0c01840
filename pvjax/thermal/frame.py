"""Read any thermal file as a `Thermogram`: temperatures if they are known, otherwise intensity.

The readers are tried in this order: the counts inside a FLIR or DJI radiometric JPEG, a 16-bit or
float raster of measurements, and finally an ordinary picture in grey or false colour.
"""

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
"""The two values that are shown as black and as white."""

CELSIUS_TIFF = "Temperatures in degrees Celsius"
"""The description tag of the TIFFs that pvjax writes."""
SCENE_SETTINGS = (
    "emissivity",
    "distance",
    "reflected",
    "air",
    "humidity",
    "window",
    "window_transmission",
)

# Each of these notes completes a sentence that starts with the file's name.
NO_DEGREES = "is a picture, and holds no temperatures. Use the camera's radiometric file."
NO_PALETTE = (
    "has the colours of no known palette, so its brightness stands in for its heat. "
    "Use the camera's radiometric file, or a white-hot or iron picture."
)
TOO_COLD = "has pixels that are too cold for its settings, such as sky. They count as missing."
NO_UNIT = "holds numbers in no known unit. For degrees, give --unit or --per-count."


class Radiometry(Section):
    """The user's overrides of what the files state. None keeps each file's own value.

    The fields up to `window_transmission` are those of `flir.Calibration`, and apply to FLIR's
    counts. `unit` and `per_count` give the meaning of the numbers in a TIFF or a 16-bit PNG.
    """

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
        """The values of those `SCENE_SETTINGS` that the user gave, by name."""
        return self.model_dump(include=set(SCENE_SETTINGS), exclude_none=True)


@dataclass(frozen=True)
class Thermogram:
    """One thermal image.

    Attributes:
        values: float32 [H, W]. A higher value is always warmer.
        unit: "celsius" and "counts" are measurements, which are comparable between frames. "grey"
            is a picture's position on its palette, from 0 to 255, which is not comparable because
            cameras stretch each frame separately. "colour" is the brightness of a picture that
            fits no known palette.
        note: Why there are no degrees, or what was assumed. It completes a sentence that starts
            with the file's name, and is empty if there is nothing to say.
    """

    values: np.ndarray
    unit: Literal["celsius", "counts", "grey", "colour"]
    note: str = ""

    @property
    def celsius(self) -> np.ndarray | None:
        """The temperatures, or None if they are unknown."""
        return self.values if self.unit == "celsius" else None

    @property
    def measured(self) -> bool:
        """Whether the values come from the sensor, and not from a picture."""
        return self.unit in ("celsius", "counts")

    def require_celsius(self, name: object) -> np.ndarray:
        """Return the temperatures, or raise an `InputError` that says why file `name` has none."""
        if self.celsius is None:
            raise InputError(f"{name} {self.note if self.measured else NO_DEGREES}")
        return self.celsius

    def picture(self, scale: Scale | None = None) -> np.ndarray:
        """Render the values as a white-hot picture, uint8 [H, W, 1].

        Args:
            scale: The values to show as black and white. By default, measurements get a scale
                that a hot spot does not dominate, and a picture keeps its levels.
        """
        if scale is None:
            scale = common_scale([self.quantiles()]) if self.measured else (0, 255)
        low, high = scale
        levels = (np.nan_to_num(self.values, nan=low) - low) * (255 / (high - low))
        return np.rint(levels.clip(0, 255)).astype(np.uint8)[..., None]

    def quantiles(self) -> np.ndarray:
        """Return 1,001 evenly spaced quantiles of the values, from the minimum to the maximum."""
        known = np.sort(self.values[np.isfinite(self.values)])
        return known[np.linspace(0, len(known) - 1, 1001, dtype=int)]


def common_scale(quantiles: list[np.ndarray]) -> Scale:
    """Choose one grey scale for several frames.

    The scale clips the extremes, but leaves some room at the top so that faults stand out.

    Args:
        quantiles: The `Thermogram.quantiles` of each frame.
    """
    low, high, maximum = np.percentile(np.concatenate(quantiles), [0.2, 99.5, 100])
    high = min(maximum, high + (high - low) / 4) if high > low else maximum
    return float(low), float(max(high, low + 1e-2))


def read_thermal(
    source: str | os.PathLike[str] | bytes,
    radiometry: Radiometry | None = None,
    page: int = 0,
    name: str | None = None,
) -> Thermogram:
    """Read a thermal file for use as an image.

    Unlike `read_measurement`, whose arguments and errors it shares, this resizes the values to the
    file's picture, so that labels drawn on the picture fit them. It also replaces missing values
    with the coldest known one.
    """
    thermogram = read_measurement(source, radiometry, page, name)
    values = thermogram.values
    if np.isnan(values).any():
        values = np.nan_to_num(values, nan=np.nanmin(values))

    jpeg_bytes = _read_if_jpeg(source) if thermogram.measured else None
    if jpeg_bytes and (size := jpeg.read_header(jpeg_bytes).size):
        if pictures.orientation(jpeg_bytes) > 4:  # These EXIF orientations swap the axes.
            size = size[::-1]
        values = np.array(Image.fromarray(values).resize(size, Image.Resampling.BILINEAR))
    return replace(thermogram, values=values)


def read_measurement(
    source: str | os.PathLike[str] | bytes,
    radiometry: Radiometry | None = None,
    page: int = 0,
    name: str | None = None,
) -> Thermogram:
    """Read exactly what a thermal file measured.

    Args:
        source: The file's path or its bytes.
        radiometry: Overrides of the settings in the file.
        page: The page of a TIFF stack, from 0.
        name: What messages call the file. The default is its path.

    Returns:
        The upright image at the sensor's resolution, which may be lower than the picture's.
        Missing values are NaN.

    Raises:
        InputError: If the file is damaged, or its settings cannot explain its counts.
    """
    name = name or ("the image" if isinstance(source, bytes) else str(source))
    radiometry = radiometry or Radiometry()

    # A radiometric JPEG carries the sensor's counts beside its picture.
    if jpeg_bytes := _read_if_jpeg(source):
        try:
            thermogram = _from_jpeg_header(jpeg.read_header(jpeg_bytes), radiometry)
        except InputError as error:
            raise InputError(f"{name} {error}") from None
        if thermogram:
            # Counts have no checksum, so we distrust them if the picture fails to decode.
            decoding.decode(jpeg_bytes, name)
            values = upright(thermogram.values, pictures.orientation(jpeg_bytes))
            return replace(thermogram, values=np.ascontiguousarray(values))

    # The pixels of a 16-bit or float file may themselves be measurements.
    pixels = pictures.read_pixels(source, name, page)
    tags = read_tags(io.BytesIO(source) if isinstance(source, bytes) else source, page)
    if thermogram := _from_raster(pixels, tags, radiometry):
        return thermogram

    thermogram = from_picture(decoding.decode(pixels, name))
    if thermogram.unit == "grey" and (tags.description or "").lower() == "blackhot":
        return replace(thermogram, values=255 - thermogram.values)
    return thermogram


def is_radiometric(path: str | os.PathLike[str]) -> bool:
    """Return whether a file is a JPEG that carries sensor counts, even damaged ones."""
    header = jpeg.read_header(_read_if_jpeg(path) or b"")
    try:
        return flir.read(header) is not None or dji.read(header) is not None
    except InputError:
        return True


def from_picture(picture: np.ndarray) -> Thermogram:
    """Make a thermogram from a grey or false-colour `picture`, which is uint8 [H, W, 1 or 3].

    Its unit is "grey" if the palette is recognised, and otherwise "colour".
    """
    if palette := palettes.identify(picture):
        return Thermogram(palettes.invert(picture, palette), "grey", NO_DEGREES)
    return Thermogram(palettes.brightness(picture), "colour", NO_PALETTE)


def _read_if_jpeg(source: str | os.PathLike[str] | bytes) -> bytes | None:
    """Return a JPEG's bytes. Other files are not read, as a TIFF stack may not fit in memory."""
    if isinstance(source, bytes):
        return source if source.startswith(jpeg.START) else None
    if not (os.path.isfile(source) and os.access(source, os.R_OK)):
        return None  # The decoder will say what is wrong with it.
    with open(source, "rb") as file:
        if file.read(len(jpeg.START)) != jpeg.START:
            return None
        return jpeg.START + file.read()


def _from_jpeg_header(header: jpeg.Header, radiometry: Radiometry) -> Thermogram | None:
    """Read FLIR's counts as °C, or DJI's as they are. Return None for an ordinary JPEG."""
    if flir_data := flir.read(header):
        counts, calibration = flir_data
        calibration = replace(calibration, **radiometry.scene)  # type: ignore[arg-type]
        for setting in ("emissivity", "window_transmission"):
            value = getattr(calibration, setting)
            if not 0 < value <= 1:
                flag = setting.replace("_", "-")
                raise InputError(f"states {value:g} as its {setting}. Give --{flag}.")
        celsius = calibration.celsius(counts).astype(np.float32)
        missing = np.isnan(celsius)
        if missing.mean() > 0.5:
            raise InputError(
                f"has counts that no temperature explains at an emissivity of "
                f"{calibration.emissivity:.2g} and {calibration.reflected:.0f} °C reflected. "
                "Give --emissivity and --reflected, or copy it again."
            )
        return Thermogram(celsius, "celsius", TOO_COLD if missing.any() else "")

    dji_counts = dji.read(header)
    if dji_counts is None:
        return None
    return Thermogram(dji_counts.astype(np.float32), "counts", dji.NO_DEGREES)


def _from_raster(pixels: np.ndarray, tags: Tags, radiometry: Radiometry) -> Thermogram | None:
    """Read one band of 16-bit or float measurements. Return None if the pixels are a picture."""
    bands = np.atleast_3d(pixels)
    if pixels.dtype.itemsize == 1:
        return None
    if bands.shape[2] > 2 and np.ptp(bands[..., :3], axis=2).any():  # It is in colour.
        return None

    # Mark the missing pixels.
    stored = np.asarray(bands[..., 0])
    known = stored > np.float32(decoding.NO_DATA_LOW)
    known &= stored < np.float32(decoding.NO_DATA_HIGH)
    known &= ~np.ma.getmaskarray(bands)[..., 0]
    values = np.where(known, stored, np.nan).astype(np.float32)
    scene = values[known & (values != 0)]  # Rasters of kelvin or counts are padded with zeros.

    # Use the unit that the user or the file states, and otherwise guess it.
    unit = _stated_unit(tags, radiometry, pixels.dtype)
    if not scene.size or (unit is None and degrees.is_picture(scene)):
        return None
    notes = []
    if unit is None:
        may_be_linear = tags.kelvin_per_count != 0 or pixels.dtype.kind == "f"
        unit = degrees.guess_unit(scene) if may_be_linear else None
        if unit is None:
            return Thermogram(values, "counts", NO_UNIT)
        flag = "--unit" if unit.step == 1 else "--per-count"
        notes.append(f"states no unit, and is read as {unit}. If that is wrong, give {flag}.")

    celsius = unit.celsius(values)
    celsius[celsius <= -273] = np.nan
    if np.isnan(celsius).all():
        return Thermogram(values, "counts", f"is below absolute zero as {unit}. Check --unit.")
    if radiometry.scene:
        notes.append("is already in degrees, so the emissivity and the like do not apply.")
    return Thermogram(celsius, "celsius", " It ".join(notes))


def _stated_unit(tags: Tags, radiometry: Radiometry, dtype: np.dtype) -> degrees.Unit | None:
    """Return the unit of a raster that pvjax wrote, or the one that the user or the tags give."""
    if tags.description == CELSIUS_TIFF:
        return degrees.Unit("celsius")
    if radiometry.unit or radiometry.per_count:
        return degrees.Unit(radiometry.unit or "kelvin", radiometry.per_count or 1)
    if tags.kelvin_per_count and dtype.kind != "f":  # Converters to float leave a stale tag.
        return degrees.Unit("kelvin", tags.kelvin_per_count)
    return None
