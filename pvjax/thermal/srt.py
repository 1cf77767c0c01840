"""Read the SRT subtitles in which a drone logs its position and gimbal angles during a video."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pvjax.thermal.tags import Position, Tags, valid_position

CUE_START = re.compile(r"(\d{1,3}):(\d\d):(\d\d[,.]\d{1,3}) *-->")
NUMBER = r"([-+]?\d{1,6}(?:\.\d+)?)"
MAX_CUE_GAP = 2.0
"""A moment that is more seconds than this from every cue has no tags."""


@dataclass(frozen=True)
class Track:
    """The log of one video.

    Attributes:
        seconds: The time in the video at which each cue starts, in ascending order.
        cues: What each cue says. All of them have a position.
    """

    seconds: np.ndarray
    cues: list[Tags]

    def at(self, second: float) -> Tags:
        """Return the tags of the cue nearest to a moment of the video.

        The position is interpolated, because GPS fixes arrive less often than frames.
        """
        gaps = np.abs(self.seconds - second)
        if not self.cues or gaps.min() > MAX_CUE_GAP:
            return Tags()
        fix_seconds, longitudes, latitudes = self._fixes
        longitude = np.interp(second, fix_seconds, longitudes)
        latitude = np.interp(second, fix_seconds, latitudes)
        position = float((longitude + 180) % 360 - 180), float(latitude)
        return replace(self.cues[gaps.argmin()], position=position)

    @cached_property
    def _fixes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times, unwrapped longitudes and latitudes of the cues where the position changes."""
        positions = np.array([cue.position for cue in self.cues])
        changed = np.append(True, np.diff(positions, axis=0).any(axis=1))
        longitudes, latitudes = positions[changed].T
        return self.seconds[changed], np.unwrap(longitudes, period=360), latitudes


def read_track(text: str) -> Track:
    """Parse an SRT file in DJI's or Autel's formats, skipping the cues that have no position."""
    # After the preamble, the split gives four items per cue.
    items = CUE_START.split(text)
    cues = {}
    for index in range(1, len(items), 4):
        hours, minutes, seconds, body = items[index : index + 4]
        cue = _parse_cue(body)
        if cue.position:
            start = 3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))
            cues[start] = cue
    starts = sorted(cues)
    return Track(np.array(starts), [cues[start] for start in starts])


def _parse_cue(text: str) -> Tags:
    """Extract the position, altitude and gimbal angles from the text of one cue."""

    def number_after(*labels: str) -> float | None:
        for label in labels:
            if match := re.search(rf"\b{label}\s*{NUMBER}", text, re.IGNORECASE):
                return float(match[1])
        return None

    position = valid_position(number_after(r"longt?itude\s*:"), number_after(r"latitude\s*:"))
    nth_angle = r"G\.PRY\s*\((?:[^,)]*,){%d}"  # The label of one angle in G.PRY(pitch, roll, yaw).
    return Tags(
        position=position or _parse_gps_tuple(text),
        altitude=number_after(r"rel_alt\s*:", r"barometer\s*[:(]", r"H[ :=]"),
        pitch=number_after(r"gb_pitch\s*:", nth_angle % 0),
        roll=number_after(r"gb_roll\s*:", nth_angle % 1),
        yaw=number_after(r"gb_yaw\s*:", nth_angle % 2),
    )


def _parse_gps_tuple(text: str) -> Position | None:
    """Parse `GPS(a, b, c)`, where drones disagree on whether `a` is the longitude."""
    coordinate = rf"\s*(?:([NSEW]):?\s*)?{NUMBER}\s*"
    match = re.search(rf"(?:GPS|RTK)\s*\({coordinate},{coordinate}(?:,[^)M]*(M)?)?", text)
    if not match:
        return None
    first_letter, first_digits, second_letter, second_digits, ends_in_m = match.groups()
    first = float(first_digits) * (-1 if first_letter in ("S", "W") else 1)
    second = float(second_digits) * (-1 if second_letter in ("S", "W") else 1)

    if first_letter:
        latitude_first = first_letter in "NS"
    else:  # The format whose altitude ends in M puts the latitude first.
        latitude_first = abs(second) > 90 or (bool(ends_in_m) and abs(first) < 90)
    return valid_position(second, first) if latitude_first else valid_position(first, second)
