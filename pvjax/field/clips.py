"""Videos and TIFF stacks: which of their many frames to take, and where each was taken."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from pvjax.errors import InputError
from pvjax.field import geometry
from pvjax.pixels import stack, video
from pvjax.storage.files import decode_text
from pvjax.thermal import srt
from pvjax.thermal.frame import Thermogram
from pvjax.thermal.tags import Tags, read_tags

STEP = 1 / 6
"""How far the ground moves between two frames that are taken, in short sides of the frame."""
WORKING_SIDE = 320
POINTS = 100


@dataclass(frozen=True)
class Clip:
    """The tags of each frame that is taken, by its number from 0, and what is wrong, if any."""

    pages: dict[int, Tags]
    problem: str = ""
    failed: bool = False


def read_video(path: Path) -> Clip:
    try:
        _, rate, claimed = video.describe(path)
    except InputError:
        return Clip({0: Tags()})  # Reading that frame will say what is wrong.
    taken, count = thin(video.frames(path))
    track, problem = _track(path)
    pages = {number: track.at(number / rate) for number in taken or [0]}
    if 0 < count < 0.95 * claimed - 1:
        cut = f"{path} is damaged after frame {count:,} of {claimed:,}. Copy it again."
        return Clip(pages, f"{cut} {problem}".strip(), failed=True)
    return Clip(pages, problem)


def read_stack(path: Path, numbers: list[int]) -> Clip:
    def picture(values: np.ndarray | None) -> np.ndarray | None:
        if values is None or not np.isfinite(values).any():
            return None
        return Thermogram(values, "counts").picture()

    taken, _ = thin(map(picture, stack.skim(path, numbers)))
    pages = {numbers[index]: read_tags(path, numbers[index]) for index in taken}
    if len({tags.position for tags in pages.values()}) == 1:  # The file's tag, not each page's.
        pages |= {number: replace(tags, position=None) for number, tags in pages.items() if number}
    return Clip(pages)


def thin(pictures: Iterable[np.ndarray | None]) -> tuple[list[int], int]:
    """The indices of pictures a `STEP` apart, and the number of all.

    Points are tracked from the last one taken, so a hovering drone adds none, and a glint does not
    look confirmed by thirty views a second. Where the points are lost, a picture is taken at once.
    So is one that could not be read, to be tried again and reported.
    """
    taken, index, moved = [], -1, 0.0
    previous, start, now = None, np.zeros((0, 2), np.float32), np.zeros((0, 2), np.float32)
    for index, picture in enumerate(pictures):
        if picture is None:
            taken.append(index)
            continue
        grey = geometry.grey(geometry.shrink(picture, WORKING_SIDE / max(picture.shape))[0])
        grey = cv2.equalizeHist(grey)  # The camera's gain changes, and so does our stretch.
        if previous is not None and len(start):
            now = _follow(previous, grey, now)
            distances = np.nan_to_num(np.linalg.norm(now - start, axis=1), nan=np.inf)
            moved = np.sort(distances)[len(distances) // 2] / min(grey.shape)
        if not len(start) or moved >= STEP:
            found = cv2.goodFeaturesToTrack(grey, POINTS, 0.01, 8)
            if found is not None or not taken:  # A closed shutter shows nothing.
                taken.append(index)
            start = now = np.array([] if found is None else found, np.float32).reshape(-1, 2)
            moved = 0.0
        previous = grey
    if moved > STEP / 4 and taken[-1] != index:
        taken.append(index)
    return taken, index + 1


def _follow(before: np.ndarray, after: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Lucas-Kanade there and back. A point that does not return, or looks different, is NaN."""
    known = np.nan_to_num(points)
    there, found, change = cv2.calcOpticalFlowPyrLK(before, after, known, known.copy())
    back = cv2.calcOpticalFlowPyrLK(after, before, there, known.copy())[0]
    kept = found.ravel().astype(bool) & (np.linalg.norm(back - points, axis=1) < 1)
    return np.where((kept & (change.ravel() < 25))[:, None], there, np.float32(np.nan))


def _track(path: Path) -> tuple[srt.Track, str]:
    """The track in the video's namesake, and why there is none."""
    names = (f"{path.stem}.srt".casefold(), f"{path.name}.srt".casefold())
    beside = [each for each in sorted(path.parent.iterdir()) if each.name.casefold() in names]
    track, reason = srt.read_track(""), f"there is no {path.stem}.SRT beside it"
    if beside and beside[0].is_file():
        try:
            track = srt.read_track(decode_text(beside[0].read_bytes(), beside[0]))
            reason = f"{beside[0].name} holds none that pvjax can read"
        except (InputError, OSError):
            reason = f"{beside[0].name} cannot be read as text"
    return track, "" if track.cues else f"{path} has no positions: {reason}."
