"""Array operations, each in the fastest form known for the platform that it is compiled for.

Maps are channels-last and kernels are (height, width, in, out), on every path.
"""

from pvjax.ops.convolution import conv
from pvjax.ops.dispatch import (
    as_step,
    chunk_size,
    fastest_dtype,
    for_one_core,
    on_one_cpu,
    options_for_one_run,
    platform,
    stock,
    traced_for,
)
from pvjax.ops.linear import activate, attention, gelu, join_channels, matmul, split_channels, swish
from pvjax.ops.norm import batch_norm, layer_norm
from pvjax.ops.polar import orthogonalise, polar
from pvjax.ops.pool import avg_pool, max_pool, maximum
from pvjax.ops.resizing import resize, resized_conv
from pvjax.ops.sums import gate, scaled, spatial_mean

__all__ = [
    "activate",
    "as_step",
    "attention",
    "avg_pool",
    "batch_norm",
    "chunk_size",
    "conv",
    "fastest_dtype",
    "for_one_core",
    "gate",
    "gelu",
    "join_channels",
    "layer_norm",
    "matmul",
    "max_pool",
    "maximum",
    "on_one_cpu",
    "options_for_one_run",
    "orthogonalise",
    "platform",
    "polar",
    "resize",
    "resized_conv",
    "scaled",
    "spatial_mean",
    "split_channels",
    "stock",
    "swish",
    "traced_for",
]
