"""Converts a PyTorch tensor to the axes, input channels and patch grid of our parameter."""

import math

import numpy as np
from einops import rearrange
from PIL import Image

STEM_KERNELS = ("stem/kernel", "stem/conv/kernel", "embedding/projection/kernel")


def adapt(
    tensor: np.ndarray,
    path: str,
    shape: tuple[int, ...],
    grid: tuple[int, int] | None,
    antialias: bool = True,
) -> np.ndarray:
    """Convert one pretrained tensor.

    Args:
        tensor: The tensor in PyTorch's layout.
        path: The path of our parameter, such as `stem/conv/kernel`.
        shape: The shape of our parameter.
        grid: The rows and columns of a ViT's patches. By default the grid is square.
        antialias: Whether positions are resized as timm does it, or else as Transformers does.

    Returns:
        A float32 array. If the tensor does not fit, its shape differs from `shape`.
    """
    tensor = np.asarray(tensor, np.float32)
    if path.endswith("/kernel"):
        tensor = rearrange(tensor, "o i ... -> ... i o")
    while tensor.ndim > len(shape) and len(tensor) == 1:
        tensor = tensor[0]
    if path in STEM_KERNELS and tensor.ndim == 4 and tensor.shape[2] == 3 and shape[2] != 3:
        tensor = adapt_input_channels(tensor, shape[2])
    if path == "stem/kernel" and (tensor.shape[:2], shape[:2]) == ((4, 4), (7, 7)):
        # CTFNet's 7×7 window ends on the pixels of RDNet's 4×4 patch, so this is the same function.
        tensor = np.pad(tensor, [(3, 0), (3, 0), (0, 0), (0, 0)])
    if path == "embedding/positions" and tensor.ndim == 2:
        tensor = _resize_positions(tensor, shape[0] - 1, grid, antialias)
    return np.ascontiguousarray(tensor)


def adapt_input_channels(kernel: np.ndarray, channels: int) -> np.ndarray:
    """Give a stem's kernel another number of input channels, as timm's `adapt_input_conv` does.

    For one channel the filters are summed, which keeps the response to a grey image. For more,
    they are repeated and rescaled: RGB filters become ¾·(R, G, B, R) for four channels. The stem
    thus still sees colour, even if it is frozen.

    Args:
        kernel: The kernel, [height, width, inputs, outputs].
        channels: The new number of inputs.
    """
    if channels == 1:
        return kernel.sum(2, keepdims=True)
    inputs = kernel.shape[2]
    return kernel[:, :, np.arange(channels) % inputs] * (inputs / channels)


def _resize_positions(
    positions: np.ndarray, patches: int, grid: tuple[int, int] | None, antialias: bool
) -> np.ndarray:
    """Resize a square table of position embeddings. The class token keeps its own embedding."""
    side = math.isqrt(len(positions) - 1)
    height, width = grid or (math.isqrt(patches), math.isqrt(patches))
    is_square = side**2 == len(positions) - 1
    if not is_square or (height, width) == (side, side):
        return positions
    planes = rearrange(positions[1:], "(h w) c -> c h w", h=side)
    resized = [_bicubic(plane, (width, height), antialias) for plane in planes]
    return np.concatenate([positions[:1], rearrange(resized, "c h w -> (h w) c")])


def _bicubic(plane: np.ndarray, size: tuple[int, int], antialias: bool) -> np.ndarray:
    """Resize like PyTorch, whose bicubic is Pillow's with antialiasing and OpenCV's without."""
    if antialias:
        return np.asarray(Image.fromarray(plane).resize(size, Image.Resampling.BICUBIC))
    import cv2

    return cv2.resize(plane, size, interpolation=cv2.INTER_CUBIC)
