"""Read FLIR's radiometric JPEGs, which DJI's XT, XT2 and XTR cameras write too.

Such a JPEG carries a file in FLIR's FFF format, split over its APP1 segments. The FFF directory
points to a record of raw sensor counts, and to a record of the calibration that turns them into
temperatures. We parse it ourselves because no library reads every variant: one misreads counts
that are stored as a PNG, and another fails on little-endian headers.
"""

import io
import struct
from dataclasses import dataclass

import numpy as np
from PIL import Image

from pvjax.errors import InputError
from pvjax.thermal.jpeg import Header

SIGNATURE = b"FLIR\0"
COUNTS_RECORD, CALIBRATION_RECORD = 0x01, 0x20
DIRECTORY_ENTRY_BYTES = 32
MAX_SIDE = 4096
RUN_LENGTH = 32
"""Counts are checked for damage in runs of this many pixels."""
ZERO_CELSIUS = 273.15


@dataclass(frozen=True)
class Calibration:
    """The operator's description of the scene, and the camera's factory constants.

    Attributes:
        emissivity: The surface's emissivity, from 0 to 1.
        distance: Metres from the camera to the surface.
        reflected: The temperature of what the surface reflects, in °C.
        air: The air temperature, in °C.
        window: The temperature of a window in front of the lens, in °C.
        window_transmission: The fraction of radiation that this window passes.
        humidity: The relative humidity, in percent.
        planck: The sensor's constants R1, B, F, O and R2.
        atmosphere: The constants α1, α2, β1, β2 and X of the air's transmission.
    """

    emissivity: float
    distance: float
    reflected: float
    air: float
    window: float
    window_transmission: float
    humidity: float
    planck: tuple[float, ...]
    atmosphere: tuple[float, ...]

    def celsius(self, counts: np.ndarray) -> np.ndarray:
        """Convert sensor counts to surface temperatures.

        Four layers lie between the camera and the surface's own radiation: half of the air, the
        window, the other half of the air, and the reflection. A layer at temperature T passes a
        fraction τ of the signal S behind it, and adds radiation of its own:

            S′ = τ·S + (1 − τ)·S(T),    S(T) = R1 / (R2·(exp(B / T) − F)) − O.

        We undo the layers from the camera outwards, and then invert S(T).

        Args:
            counts: Raw counts, [H, W].

        Returns:
            Temperatures in °C, [H, W]. A pixel that is left with no signal is NaN.
        """
        r1, b, f, o, r2 = self.planck
        signal = counts.astype(np.float64)
        with np.errstate(all="ignore"):
            half_air = self._air_transmission(self.distance / 2), self.air
            window = self.window_transmission, self.window
            reflection = self.emissivity, self.reflected
            for transmission, temperature in (half_air, window, half_air, reflection):
                if transmission == 1:
                    continue
                layer_kelvin = np.float64(temperature + ZERO_CELSIUS)
                layer_signal = r1 / (r2 * (np.exp(b / layer_kelvin) - f)) - o
                signal = (signal - (1 - transmission) * layer_signal) / transmission
            kelvin = b / np.log(r1 / (r2 * (signal + o)) + f)
        return np.where((kelvin > 0) & (kelvin < 1e4), kelvin - ZERO_CELSIUS, np.nan)

    def _air_transmission(self, metres: float) -> float:
        """Return the fraction of radiation that this much air passes, by FLIR's two-band fit."""
        if not metres:
            return 1.0
        alpha1, alpha2, beta1, beta2, x = self.atmosphere
        saturation = np.exp(np.polyval([6.8455e-7, -2.7816e-4, 0.06939, 1.5587], self.air))
        water = np.sqrt(self.humidity / 100 * saturation)
        absorption = np.array([alpha1 + beta1 * water, alpha2 + beta2 * water])
        return float(np.exp(-np.sqrt(metres) * absorption) @ [x, 1 - x])


def read(header: Header) -> tuple[np.ndarray, Calibration] | None:
    """Return a JPEG's counts as uint16 [H, W] with their calibration, or None if it has none.

    Raises:
        InputError: If the FLIR data is damaged. The caller prefixes the file's name.
    """
    segments = [each for each in header.applications.get(1, []) if each.startswith(SIGNATURE)]
    if not segments:
        return None
    try:
        records = _read_records(_join_segments(segments))
        if COUNTS_RECORD not in records:  # This is a photo from a FLIR camera's visible lens.
            return None
        if CALIBRATION_RECORD not in records:
            raise ValueError("the calibration is missing")
        return _read_counts(records[COUNTS_RECORD]), _read_calibration(records[CALIBRATION_RECORD])
    except (ValueError, OSError, SyntaxError, IndexError, struct.error) as error:
        reason = error if type(error) is ValueError else "a record cannot be read"
        raise InputError(
            f"has damaged FLIR data ({reason}). Copy it again from the camera's memory card."
        ) from None


def _join_segments(segments: list[bytes]) -> bytes:
    """Reassemble the FFF file. Byte 6 of a segment is its number, and byte 7 is the last one's."""
    segments = sorted(segments, key=lambda segment: segment[6])
    numbers = [segment[6] for segment in segments]
    last_number = segments[0][7]
    if numbers != list(range(len(segments))) or len(segments) <= last_number:
        raise ValueError("a part is missing")
    return b"".join(segment[8:] for segment in segments)


def _read_records(fff: bytes) -> dict[int, bytes]:
    """Return the first record of counts and the first of calibration, by their type."""
    if not fff.startswith((b"FFF\0", b"AFF\0")):
        raise ValueError("the header is wrong")

    # The header's byte order is the one in which its version number makes sense.
    (version,) = struct.unpack_from(">I", fff, 20)
    order = ">" if 100 <= version < 200 else "<"
    directory_start, entry_count = struct.unpack_from(order + "II", fff, 24)
    if not entry_count:
        raise ValueError("the directory is empty")

    records: dict[int, bytes] = {}
    for index in range(entry_count):
        entry = directory_start + DIRECTORY_ENTRY_BYTES * index
        kind, start, length = struct.unpack_from(order + "H10xII", fff, entry)
        if kind in (COUNTS_RECORD, CALIBRATION_RECORD) and kind not in records:
            if start + length > len(fff):
                raise ValueError("it is cut short")
            records[kind] = fff[start : start + length]
    return records


def _byte_order(record: bytes) -> str:
    """Return a record's byte order, which may not be the header's. It starts with a 16-bit 2."""
    return "<" if record[0] else ">"


def _read_counts(record: bytes) -> np.ndarray:
    """Decode a record of counts, which holds plain uint16 values or a 16-bit PNG."""
    order = _byte_order(record)
    width, height = struct.unpack_from(order + "HH", record, 2)
    if not (0 < width <= MAX_SIDE and 0 < height <= MAX_SIDE):
        raise ValueError(f"it claims {width}×{height} pixels")
    body = record[32:]

    if not body.startswith(b"\x89PNG"):
        padding = len(body) - 2 * width * height
        if not 0 <= padding < 2 * min(width, height):
            raise ValueError(f"the counts are not {width}×{height}")
        counts = np.frombuffer(body, order + "u2", width * height).reshape(height, width)
        _check_not_overwritten(counts)
        return counts

    Image.open(io.BytesIO(body), formats=["PNG"]).verify()
    image = Image.open(io.BytesIO(body), formats=["PNG"])
    if image.size != (width, height) or not image.mode.startswith("I"):
        raise ValueError(f"the counts are not {width}×{height}")
    counts = np.asarray(image).astype(np.uint16)
    # Most cameras swap the PNG's bytes, and none says so. The right order is the smoother one.
    return min(counts.byteswap(), counts, key=_roughness)


def _roughness(counts: np.ndarray) -> int:
    """Sum the differences between horizontal neighbours."""
    return int(np.abs(np.diff(counts.astype(int))).sum())


def _check_not_overwritten(counts: np.ndarray) -> None:
    """Look for the traces of a bad memory card, since plain counts have no checksum.

    The traces are a run of noise, or a run of zeros that the scene does not fade into. A cold sky
    can reach zero too, but then many pixels lie just above zero.
    """
    flat = counts.ravel().astype(np.int32)
    runs = flat[: len(flat) // RUN_LENGTH * RUN_LENGTH].reshape(-1, RUN_LENGTH)
    has_noisy_run = ((np.abs(np.diff(runs)) > 4096).mean(axis=1) > 0.6).any()
    has_zero_run = (runs == 0).all(axis=1).any()
    fades_to_zero = ((flat > 0) & (flat < 500)).sum() >= RUN_LENGTH
    if has_noisy_run or (has_zero_run and not fades_to_zero):
        raise ValueError("some counts are overwritten")


def _read_calibration(record: bytes) -> Calibration:
    """Decode a calibration record. The offsets are those of ExifTool's FLIR tag tables."""

    def unpack(offset: int, layout: str) -> tuple[float, ...]:
        return struct.unpack_from(_byte_order(record) + layout, record, offset)

    emissivity, distance, reflected, air, window, transmission, humidity = unpack(0x20, "6f4xf")
    planck = unpack(0x58, "3f") + unpack(0x308, "if")
    r1, b, _, _, r2 = planck
    if not (np.isfinite(planck).all() and min(r1, b, r2) > 0):
        raise ValueError("the Planck constants are not valid")
    return Calibration(
        emissivity=emissivity,
        distance=distance,
        reflected=reflected - ZERO_CELSIUS,
        air=air - ZERO_CELSIUS,
        window=window - ZERO_CELSIUS,
        window_transmission=transmission,
        humidity=humidity if humidity > 2 else 100 * humidity,  # Some cameras store a fraction.
        planck=planck,
        atmosphere=unpack(0x70, "5f"),
    )
