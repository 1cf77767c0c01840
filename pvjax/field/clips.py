"""Choose which frames of a video or a TIFF stack to use, and find where each was taken."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from pvjax.errors import InputError
from pvjax.field import geometry
from pvjax.pixels import stack, video
from pvjax.storage.text import decode_text
from pvjax.thermal import srt
from pvjax.thermal.frame import Thermogram
from pvjax.thermal.tags import Tags, read_tags

KEYFRAME_STEP = 1 / 6
"""How far the ground moves between two chosen frames, as a fraction of the frame's short side."""
WORKING_SIDE = 320
"""Frames are downscaled to this long side for tracking."""
TRACKED_POINTS = 100


@dataclass(frozen=True)
class Clip:
    """The frames chosen from a video or a stack.

    Attributes:
        pages: The tags of each chosen frame, by its number from 0.
        problem: What to tell the user about the file, if anything.
        failed: Whether that problem lost some frames.
    """

    pages: dict[int, Tags]
    problem: str = ""
    failed: bool = False


def read_video(path: Path) -> Clip:
    """Choose the keyframes of a video, and tag them from the SRT file beside it."""
    try:
        _, frame_rate, stated_count = video.describe(path)
    except InputError:
        return Clip({0: Tags()})  # Reading that frame will say what is wrong.
    keyframes, decoded_count = select_keyframes(video.frames(path))
    track, problem = _read_subtitles(path)
    pages = {number: track.at(number / frame_rate) for number in keyframes or [0]}
    if 0 < decoded_count < 0.95 * stated_count - 1:
        damage = f"{path} is damaged after frame {decoded_count:,} of {stated_count:,}."
        return Clip(pages, f"{damage} Copy it again. {problem}".strip(), failed=True)
    return Clip(pages, problem)


def read_stack(path: Path, numbers: list[int]) -> Clip:
    """Choose the keyframes among the pages `numbers` of a TIFF stack, and read their tags."""

    def to_picture(values: np.ndarray | None) -> np.ndarray | None:
        if values is None or not np.isfinite(values).any():
            return None
        return Thermogram(values, "counts").picture()

    keyframes, _ = select_keyframes(map(to_picture, stack.skim(path, numbers)))
    pages = {numbers[index]: read_tags(path, numbers[index]) for index in keyframes}

    # One position on every page is really the file's tag, which holds for the first page only.
    if len({tags.position for tags in pages.values()}) == 1:
        for number in pages.keys() - {0}:
            pages[number] = replace(pages[number], position=None)
    return Clip(pages)


def select_keyframes(pictures: Iterable[np.ndarray | None]) -> tuple[list[int], int]:
    """Choose a picture each time the ground has moved by `KEYFRAME_STEP`.

    Points are tracked from the last keyframe. A hovering drone therefore adds no frames, and a
    glint does not seem confirmed by thirty identical views per second. If tracking is lost, the
    next picture is chosen at once.

    Args:
        pictures: uint8 [H, W, 1 or 3] each, or None for one that could not be read. That one is
            always chosen, so that a later step tries it again and reports it.

    Returns:
        The indices of the chosen pictures, and the total number of pictures.
    """
    keyframes = []
    index = -1
    movement = 0.0
    previous = None
    start_points = points = np.zeros((0, 2), np.float32)
    for index, picture in enumerate(pictures):
        if picture is None:
            keyframes.append(index)
            continue
        small, _ = geometry.shrink(picture, WORKING_SIDE / max(picture.shape))
        grey = cv2.equalizeHist(geometry.grey(small))  # The gain changes from frame to frame.

        # Measure the median movement since the last keyframe. A lost point counts as infinite.
        if previous is not None and len(start_points):
            points = _track_points(previous, grey, points)
            distances = np.nan_to_num(np.linalg.norm(points - start_points, axis=1), nan=np.inf)
            movement = np.sort(distances)[len(distances) // 2] / min(grey.shape)

        if not len(start_points) or movement >= KEYFRAME_STEP:
            corners = cv2.goodFeaturesToTrack(grey, TRACKED_POINTS, 0.01, 8)
            if corners is not None or not keyframes:  # A closed shutter shows no corners.
                keyframes.append(index)
            start_points = np.array([] if corners is None else corners, np.float32).reshape(-1, 2)
            points = start_points
            movement = 0.0
        previous = grey

    # The last picture may show some ground that no keyframe does.
    if movement > KEYFRAME_STEP / 4 and keyframes[-1] != index:
        keyframes.append(index)
    return keyframes, index + 1


def _track_points(before: np.ndarray, after: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Track points by Lucas-Kanade. One that does not track back, or looks different, is NaN."""
    start = np.nan_to_num(points)
    forward, found, difference = cv2.calcOpticalFlowPyrLK(before, after, start, start.copy())
    backward = cv2.calcOpticalFlowPyrLK(after, before, forward, start.copy())[0]
    returned = np.linalg.norm(backward - points, axis=1) < 1
    reliable = found.ravel().astype(bool) & returned & (difference.ravel() < 25)
    return np.where(reliable[:, None], forward, np.float32(np.nan))


def _read_subtitles(path: Path) -> tuple[srt.Track, str]:
    """Return the track in a video's SRT file, and a message that is empty if it has positions."""
    names = (f"{path.stem}.srt".casefold(), f"{path.name}.srt".casefold())
    subtitles = [each for each in sorted(path.parent.iterdir()) if each.name.casefold() in names]
    track = srt.read_track("")
    reason = f"there is no {path.stem}.SRT beside it"
    if subtitles and subtitles[0].is_file():
        try:
            track = srt.read_track(decode_text(subtitles[0].read_bytes(), subtitles[0]))
            reason = f"{subtitles[0].name} holds none that pvjax can read"
        except (InputError, OSError):
            reason = f"{subtitles[0].name} cannot be read as text"
    return track, "" if track.cues else f"{path} has no positions: {reason}."
