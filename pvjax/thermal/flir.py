"""FLIR's radiometric JPEGs, which DJI's XT, XT2 and XTR write too: counts, and their meaning.

An FFF file is split over APP1 segments. Its directory leads to a record of counts and a record of
the calibration. No library reads every form: one misreads the PNG, another little-endian headers.
"""

import io
import struct
from dataclasses import dataclass

import numpy as np
from PIL import Image

from pvjax.errors import InputError
from pvjax.thermal.jpeg import Header

SIGNATURE = b"FLIR\0"
COUNTS, CALIBRATION = 0x01, 0x20
MAX_SIDE = 4096
STRETCH = 32
ZERO_CELSIUS = 273.15


@dataclass(frozen=True)
class Calibration:
    """The scene as the operator set it, in °C, metres and percent, and the factory's constants."""

    emissivity: float
    distance: float
    reflected: float
    air: float
    window: float
    window_transmission: float
    humidity: float
    planck: tuple[float, ...]
    """R1, B, F, O and R2."""
    atmosphere: tuple[float, ...]
    """α1, α2, β1, β2 and X."""

    def celsius(self, counts: np.ndarray) -> np.ndarray:
        """Peels off, from the camera outwards: half of the air, the window, the rest of the air
        and the reflection. Each passes a share τ of the signal S behind it and adds its own:

            S′ = τ·S + (1 − τ)·S(T),    S(T) = R1 / (R2·(exp(B / T) − F)) − O.

        A pixel that is left with no signal is NaN.
        """
        r1, b, f, o, r2 = self.planck
        signal = counts.astype(np.float64)
        with np.errstate(all="ignore"):
            air = self._air_transmission(self.distance / 2), self.air
            window = self.window_transmission, self.window
            for share, temperature in (air, window, air, (self.emissivity, self.reflected)):
                if share != 1:
                    own = r1 / (r2 * (np.exp(b / np.float64(temperature + ZERO_CELSIUS)) - f)) - o
                    signal = (signal - (1 - share) * own) / share
            kelvin = b / np.log(r1 / (r2 * (signal + o)) + f)
        return np.where((kelvin > 0) & (kelvin < 1e4), kelvin - ZERO_CELSIUS, np.nan)

    def _air_transmission(self, metres: float) -> float:
        """FLIR's fit of two bands that the air and its water vapour absorb."""
        alpha1, alpha2, beta1, beta2, x = self.atmosphere
        saturated = np.exp(np.polyval([6.8455e-7, -2.7816e-4, 0.06939, 1.5587], self.air))
        water = np.sqrt(self.humidity / 100 * saturated)
        bands = np.exp(
            -np.sqrt(metres) * np.array([alpha1 + beta1 * water, alpha2 + beta2 * water])
        )
        return float(bands @ [x, 1 - x]) if metres else 1.0


def read(header: Header) -> tuple[np.ndarray, Calibration] | None:
    """The counts as uint16 [H, W], and their calibration. None if the JPEG holds no counts."""
    parts = [part for part in header.applications.get(1, []) if part.startswith(SIGNATURE)]
    if not parts:
        return None
    try:
        records = _records(_joined(parts))
        if COUNTS not in records:  # The photo of a FLIR camera's visible lens.
            return None
        if CALIBRATION not in records:
            raise ValueError("the calibration is missing")
        return _counts(records[COUNTS]), _calibration(records[CALIBRATION])
    except (ValueError, OSError, SyntaxError, IndexError, struct.error) as error:
        reason = error if type(error) is ValueError else "a record cannot be read"
        raise InputError(
            f"has damaged FLIR data ({reason}). Copy it again from the camera's card."
        ) from None


def _joined(parts: list[bytes]) -> bytes:
    """Each part has its own number, and that of the last part."""
    parts = sorted(parts, key=lambda part: part[6])
    if [part[6] for part in parts] != list(range(len(parts))) or len(parts) <= parts[0][7]:
        raise ValueError("a part is missing")
    return b"".join(part[8:] for part in parts)


def _records(fff: bytes) -> dict[int, bytes]:
    if not fff.startswith((b"FFF\0", b"AFF\0")):
        raise ValueError("the header is wrong")
    order = ">" if 100 <= struct.unpack_from(">I", fff, 20)[0] < 200 else "<"  # The version.
    directory, count = struct.unpack_from(order + "II", fff, 24)
    if not count:
        raise ValueError("the directory is empty")
    records: dict[int, bytes] = {}
    for entry in range(directory, directory + 32 * count, 32):
        kind, start, length = struct.unpack_from(order + "H10xII", fff, entry)
        if kind in (COUNTS, CALIBRATION) and kind not in records:
            if start + length > len(fff):
                raise ValueError("it is cut short")
            records[kind] = fff[start : start + length]
    return records


def _byte_order(record: bytes) -> str:
    """A record starts with the number 2, in an order that need not be the header's."""
    return "<" if record[0] else ">"


def _counts(record: bytes) -> np.ndarray:
    order = _byte_order(record)
    width, height = struct.unpack_from(order + "HH", record, 2)
    if not (0 < width <= MAX_SIDE and 0 < height <= MAX_SIDE):
        raise ValueError(f"it claims {width}×{height} pixels")
    body = record[32:]
    if not body.startswith(b"\x89PNG"):
        if not 0 <= len(body) - 2 * width * height < 2 * min(width, height):
            raise ValueError(f"the counts are not {width}×{height}")
        return _checked(np.frombuffer(body, order + "u2", width * height).reshape(height, width))
    Image.open(io.BytesIO(body), formats=["PNG"]).verify()
    image = Image.open(io.BytesIO(body), formats=["PNG"])
    if image.size != (width, height) or not image.mode.startswith("I"):
        raise ValueError(f"the counts are not {width}×{height}")
    counts = np.asarray(image).astype(np.uint16)
    # Most cameras swap the PNG's bytes, and none says so. The right order is the smooth one.
    return min(counts.byteswap(), counts, key=lambda c: np.abs(np.diff(c.astype(int))).sum())


def _checked(counts: np.ndarray) -> np.ndarray:
    """Plain counts have no checksum, but a bad card leaves what no scene does.

    That is a stretch of noise, or of zeros that the scene does not fade into, as a cold sky would.
    """
    flat = counts.ravel().astype(np.int32)
    stretches = flat[: len(flat) // STRETCH * STRETCH].reshape(-1, STRETCH)
    noise = (np.abs(np.diff(stretches)) > 4096).mean(axis=1) > 0.6
    blank = (stretches == 0).all(axis=1).any() and ((flat > 0) & (flat < 500)).sum() < STRETCH
    if noise.any() or blank:
        raise ValueError("some counts are overwritten")
    return counts


def _calibration(record: bytes) -> Calibration:
    def numbers(offset: int, kinds: str) -> tuple[float, ...]:
        return struct.unpack_from(_byte_order(record) + kinds, record, offset)

    emissivity, distance, *kelvins, transmission, humidity = numbers(0x20, "6f4xf")
    reflected, air, window = (kelvin - ZERO_CELSIUS for kelvin in kelvins)
    r1, b, _, _, r2 = planck = numbers(0x58, "3f") + numbers(0x308, "if")
    if not (np.isfinite(planck).all() and min(r1, b, r2) > 0):
        raise ValueError("the Planck constants are not valid")
    percent = humidity if humidity > 2 else 100 * humidity  # Cameras store either.
    scene = emissivity, distance, reflected, air, window, transmission, percent
    return Calibration(*scene, planck, numbers(0x70, "5f"))
