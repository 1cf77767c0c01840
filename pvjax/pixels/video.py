"""Read video frames through the FFmpeg (LGPL) that OpenCV ships."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np

from pvjax.errors import InputError
from pvjax.pixels.raster import VIDEO_SUFFIXES

HEADS = re.compile(
    rb"....(ftyp|moov|mdat|wide|free|skip)|RIFF....AVI |\x1a\x45\xdf\xa3|(....)?G.{187,191}G",
    re.DOTALL,
)
"""How video files start. Nothing else is opened, as FFmpeg follows playlists to other hosts."""


def is_video(path: Path) -> bool:
    """Tell by its extension whether a file is a video."""
    return path.suffix.lower() in VIDEO_SUFFIXES


def describe(path: Path) -> tuple[tuple[int, int], float, int]:
    """Read a video's header.

    Returns:
        Its (width, height), its frames per second, and the number of frames that it claims.

    Raises:
        InputError: The file cannot be opened as a video.
    """
    with _opened(path) as capture:
        size = capture.get(cv2.CAP_PROP_FRAME_WIDTH), capture.get(cv2.CAP_PROP_FRAME_HEIGHT)
        rate, count = capture.get(cv2.CAP_PROP_FPS), capture.get(cv2.CAP_PROP_FRAME_COUNT)
    return (int(size[0]), int(size[1])), rate if rate > 0 else 30.0, int(count)


def frames(path: Path, start: int = 0) -> Iterator[np.ndarray]:
    """Yield uint8 [H, W, 3] RGB frames from number `start` on, as far as they can be decoded."""
    with _opened(path) as capture:
        if start:
            capture.set(cv2.CAP_PROP_POS_FRAMES, start)
        while True:
            success, frame = capture.read()
            if not success:
                return
            yield cv2.cvtColor(frame, cv2.COLOR_BGR2RGB)


def read_frame(path: Path, number: int) -> np.ndarray:
    """Read one RGB frame, or raise `InputError` if the video ends before it."""
    for frame in frames(path, number):
        return frame
    raise _damaged(path)


@contextmanager
def _opened(path: Path) -> Iterator[cv2.VideoCapture]:
    """Open a video after checking its first bytes, and release it afterwards."""
    if not (path.is_file() and os.access(path, os.R_OK)):
        raise InputError(f"{path} cannot be opened. Check its path and permissions.")
    with path.open("rb") as file:
        if not HEADS.match(file.read(256)):
            raise _damaged(path)
    name = os.path.abspath(path)
    if name.encode(errors="replace").decode() != name:
        raise InputError(f"{path} has a name that is not UTF-8, which OpenCV needs. Rename it.")
    capture = cv2.VideoCapture(name, cv2.CAP_FFMPEG)
    try:
        if not capture.isOpened():
            raise _damaged(path)
        yield capture
    finally:
        capture.release()


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path} is a damaged video, or of an unknown kind. Copy it again, or save it as H.264 MP4."
    )
