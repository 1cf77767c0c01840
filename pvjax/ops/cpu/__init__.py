"""Faster forms of the operations in `plain`, for a single CPU device.

Each has the name and the arguments of its plain form, which is how `dispatched` finds it, and
each gains at least 5% on a real model.
"""

from pvjax.ops.cpu.activations import gelu as gelu
from pvjax.ops.cpu.activations import swish as swish
from pvjax.ops.cpu.convolution import conv as conv
from pvjax.ops.cpu.linear import matmul as matmul
from pvjax.ops.cpu.loops import astype as astype
from pvjax.ops.cpu.norm import normalise as normalise
from pvjax.ops.cpu.polar import orthogonalise as orthogonalise
from pvjax.ops.cpu.pool import avg_pool as avg_pool
from pvjax.ops.cpu.pool import max_pool as max_pool
from pvjax.ops.cpu.pool import maximum as maximum
from pvjax.ops.cpu.resizing import enlarged_conv as enlarged_conv
from pvjax.ops.cpu.resizing import resized as resized
