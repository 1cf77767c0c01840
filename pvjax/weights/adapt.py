"""Bring a PyTorch tensor to the axes, channels and grid of our parameter."""

import math

import numpy as np
from einops import rearrange
from PIL import Image

_STEMS = ("stem/kernel", "stem/conv/kernel", "embedding/projection/kernel")


def adapt(
    tensor: np.ndarray,
    path: str,
    shape: tuple[int, ...],
    grid: tuple[int, int] | None,
    antialias: bool = True,
) -> np.ndarray:
    """`tensor` as the parameter at `path`. The result has another `shape` if it does not fit."""
    tensor = np.asarray(tensor, np.float32)
    if path.endswith("/kernel"):
        tensor = rearrange(tensor, "o i ... -> ... i o")
    while tensor.ndim > len(shape) and len(tensor) == 1:
        tensor = tensor[0]
    if path in _STEMS and tensor.ndim == 4 and tensor.shape[2] == 3 != shape[2]:
        tensor = _spread(tensor, shape[2])
    if path == "stem/kernel" and (tensor.shape[:2], shape[:2]) == ((4, 4), (7, 7)):
        # CTFNet's window ends on the pixels of RDNet's patch, so this is the same function.
        tensor = np.pad(tensor, [(3, 0), (3, 0), (0, 0), (0, 0)])
    if path == "embedding/positions" and tensor.ndim == 2:
        tensor = _regrid(tensor, shape[0] - 1, grid, antialias)
    return np.ascontiguousarray(tensor)


def _spread(kernel: np.ndarray, channels: int) -> np.ndarray:
    """Share the sum over R, G and B among `channels`, which keeps the response to a grey image."""
    return np.repeat(kernel.sum(2, keepdims=True) / channels, channels, axis=2)


def _regrid(
    positions: np.ndarray, patches: int, grid: tuple[int, int] | None, antialias: bool
) -> np.ndarray:
    """Resize a square table of positions bicubically. The class token keeps its own."""
    side = math.isqrt(len(positions) - 1)
    height, width = grid or (math.isqrt(patches),) * 2
    if side**2 != len(positions) - 1 or (height, width) == (side, side):
        return positions
    planes = rearrange(positions[1:], "(h w) c -> c h w", h=side)
    resized = [_bicubic(plane, (width, height), antialias) for plane in planes]
    return np.concatenate([positions[:1], rearrange(resized, "c h w -> (h w) c")])


def _bicubic(plane: np.ndarray, size: tuple[int, int], antialias: bool) -> np.ndarray:
    """PyTorch has two bicubics. timm uses the one that is Pillow's, and Transformers OpenCV's."""
    if antialias:
        return np.asarray(Image.fromarray(plane).resize(size, Image.Resampling.BICUBIC))
    import cv2

    return cv2.resize(plane, size, interpolation=cv2.INTER_CUBIC)
