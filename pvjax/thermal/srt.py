"""The subtitles in which a drone logs its place and gimbal beside a video."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pvjax.thermal.tags import Position, Tags, valid_position

CUE = re.compile(r"(\d{1,3}):(\d\d):(\d\d[,.]\d{1,3}) *-->")
NUMBER = r"([-+]?\d{1,6}(?:\.\d+)?)"
REACH = 2.0
"""Seconds for which a cue holds."""


@dataclass(frozen=True)
class Track:
    """The cues that have a position, and the second of the video at which each starts."""

    seconds: np.ndarray
    cues: list[Tags]

    def at(self, second: float) -> Tags:
        """The nearest cue, with a position between fixes: they come more rarely than frames."""
        gaps = np.abs(self.seconds - second)
        if not self.cues or gaps.min() > REACH:
            return Tags()
        seconds, longitudes, latitudes = self._fixes
        longitude, latitude = (np.interp(second, seconds, each) for each in (longitudes, latitudes))
        position = float((longitude + 180) % 360 - 180), float(latitude)
        return replace(self.cues[gaps.argmin()], position=position)

    @cached_property
    def _fixes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        positions = np.array([cue.position for cue in self.cues])
        new = np.append(True, np.diff(positions, axis=0).any(axis=1))
        return self.seconds[new], np.unwrap(positions[new, 0], period=360), positions[new, 1]


def read_track(text: str) -> Track:
    parts, cues = CUE.split(text), {}
    for hours, minutes, seconds, body in zip(*(parts[i::4] for i in range(1, 5)), strict=True):
        if (cue := _cue(body)).position:
            cues[3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))] = cue
    return Track(np.array(sorted(cues)), [cues[second] for second in sorted(cues)])


def _cue(text: str) -> Tags:
    def number(*labels: str) -> float | None:
        found = (re.search(rf"\b{label}\s*{NUMBER}", text, re.IGNORECASE) for label in labels)
        return next((float(each[1]) for each in found if each), None)

    named = valid_position(number(r"longt?itude\s*:"), number(r"latitude\s*:"))
    angles = r"G\.PRY\s*\((?:[^,)]*,){%d}"
    return Tags(
        position=named or _bracketed(text),
        altitude=number(r"rel_alt\s*:", r"barometer\s*[:(]", r"H[ :=]"),
        pitch=number(r"gb_pitch\s*:", angles % 0),
        roll=number(r"gb_roll\s*:", angles % 1),
        yaw=number(r"gb_yaw\s*:", angles % 2),
    )


def _bracketed(text: str) -> Position | None:
    """`GPS(a, b, c)`. The longitude is first, unless `c` ends in M or a letter says otherwise."""
    value = rf"\s*(?:([NSEW]):?\s*)?{NUMBER}\s*"
    found = re.search(rf"(?:GPS|RTK)\s*\({value},{value}(?:,[^)M]*(M)?)?", text)
    if not found:
        return None
    a, b = (float(found[i + 1]) * (-1 if found[i] in ("S", "W") else 1) for i in (1, 3))
    latitude_first = found[1] in "NS" if found[1] else abs(b) > 90 or (found[5] and abs(a) < 90)
    return valid_position(b, a) if latitude_first else valid_position(a, b)
