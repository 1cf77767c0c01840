"""Low-rank adaptation (LoRA; Hu et al.) of the kernels of any model.

An adapted kernel W stays frozen, and the model computes with

    W + (alpha / rank)·A·B        A is [inputs, rank], and B is [rank, outputs]

B starts at zero, so training starts from the model as it was. The sum is formed before the module
is called. So the module needs no change, and a saved model holds plain kernels and no adapter.

While a trial trains, the adapters of `block0/qkv/kernel` are the parameters
`lora_adapters/block0/qkv/kernel_a` and `lora_adapters/block0/qkv/kernel_b`.
"""

import functools
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax import ops
from pvjax.errors import unknown
from pvjax.models.patterns import matches

ADAPTERS = "lora_adapters"
"""The entry of `params` that holds all adapters."""

Variables = dict[str, Any]


@dataclass(frozen=True)
class AdaptedKernel:
    """A kernel, seen as matrices.

    Attributes:
        path: Its place among the parameters.
        stacked: The sizes of the leading axes that `nn.scan` or `nn.vmap` gave it, if any. Each
            matrix of the stack has its own adapter.
        inputs: The rows of a matrix. For a convolution, they include the window.
        outputs: The columns.
    """

    path: str
    stacked: tuple[int, ...]
    inputs: int
    outputs: int

    @property
    def adapter_paths(self) -> tuple[str, str]:
        """The places of its A and its B among the parameters."""
        return f"{ADAPTERS}/{self.path}_a", f"{ADAPTERS}/{self.path}_b"


@dataclass(frozen=True)
class Lora:
    """The adapters of one model. By default there are none, and every method changes nothing.

    Attributes:
        kernels: The kernels that are adapted.
        rank: The rank of each update.
        scale: The factor of each update, alpha / rank.
    """

    kernels: tuple[AdaptedKernel, ...] = ()
    rank: int = 0
    scale: float = 1.0

    @functools.cached_property
    def kernel_paths(self) -> frozenset[str]:
        """The paths of the adapted kernels."""
        return frozenset(kernel.path for kernel in self.kernels)

    def with_adapters(self, variables: Variables, key: jax.Array) -> Variables:
        """Add fresh adapters to a module's variables. As in PEFT, A is uniform in ±1/√inputs."""
        if not self.kernels:
            return variables
        params = flatten_dict(variables["params"], sep="/")
        for kernel in self.kernels:
            a, b = kernel.adapter_paths
            kernel_key = jax.random.fold_in(key, zlib.crc32(kernel.path.encode()))
            shape, bound = (*kernel.stacked, kernel.inputs, self.rank), kernel.inputs**-0.5
            params[a] = jax.random.uniform(kernel_key, shape, minval=-bound, maxval=bound)
            params[b] = jnp.zeros((*kernel.stacked, self.rank, kernel.outputs))
        return variables | {"params": unflatten_dict(params, sep="/")}

    def merged(self, variables: Variables) -> Variables:
        """Add each update to its kernel, and drop the adapters. The arrays may be NumPy's or JAX's.

        Variables that hold no adapters are returned as they are.
        """
        if ADAPTERS not in variables.get("params", ()):
            return variables
        params = flatten_dict(variables["params"], sep="/")
        for kernel in self.kernels:
            a, b = (params.pop(path) for path in kernel.adapter_paths)
            weights = params[kernel.path]
            update = self.scale * (a @ b).reshape(weights.shape)
            params[kernel.path] = weights + update.astype(weights.dtype)
        return variables | {"params": unflatten_dict(params, sep="/")}


def without_adapters(variables: Variables) -> Variables:
    """Return the variables of the model as it was before any update."""
    if ADAPTERS not in variables.get("params", ()):
        return variables
    params = {name: tree for name, tree in variables["params"].items() if name != ADAPTERS}
    return variables | {"params": params}


@functools.lru_cache(maxsize=32)
def find_adapted_kernels(
    module: nn.Module, image_shape: tuple[int, ...], patterns: tuple[str, ...]
) -> tuple[AdaptedKernel, ...]:
    """Find the kernels that `model.lora.layers` names.

    A pattern names each parameter called `kernel` within its layers. It names a matrix that is
    called anything else only if it ends in that name.

    Args:
        module: The network.
        image_shape: `(height, width, channels)` of its input.
        patterns: Shell patterns of layers, such as `block*/attention/qkv`.

    Raises:
        InputError: A pattern names no kernel.
    """
    shapes, axes_by_path = _trace_kernels(module, image_shape)
    matrices = [path for path, shape in shapes.items() if len(shape) > 1]

    chosen = set()
    for pattern in patterns:
        names = "kernel", _last_name(pattern)
        found = [p for p in matrices if _last_name(p) in names and matches(p, (pattern,))]
        if not found:
            layers = [p.removesuffix("/kernel") for p in matrices if _last_name(p) == "kernel"]
            raise unknown("layer with a kernel in model.lora.layers", pattern, layers)
        chosen.update(found)

    kernels = []
    for path in sorted(chosen):
        shape = shapes[path]
        axes = axes_by_path.get(path, _Axes(total=len(shape), outputs=1))
        stacked, matrix = shape[: -axes.total], shape[-axes.total :]
        inputs, outputs = math.prod(matrix[: -axes.outputs]), math.prod(matrix[-axes.outputs :])
        kernels.append(AdaptedKernel(path, stacked, inputs, outputs))
    return tuple(kernels)


@dataclass(frozen=True)
class _Axes:
    """How many axes a layer sees of its kernel, and how many of the last are its outputs."""

    total: int
    outputs: int


def _trace_kernels(
    module: nn.Module, image_shape: tuple[int, ...]
) -> tuple[dict[str, tuple[int, ...]], dict[str, _Axes]]:
    """Return the shape of each parameter, and the axes of each layer's `kernel`, both by path."""
    axes = {}

    def record(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        output, layer = call(*args, **kwargs), context.module
        if context.method_name == "__call__" and layer.has_variable("params", "kernel"):
            total = getattr(layer.get_variable("params", "kernel"), "ndim", 0)
            outputs = np.size(getattr(layer, "features", 1))  # Several in attention.
            if total > outputs:
                axes["/".join((*layer.path, "kernel"))] = _Axes(total, outputs)
        return output

    images = jax.ShapeDtypeStruct((1, *image_shape), np.float32)
    with ops.stock(), nn.intercept_methods(record):
        variables = jax.eval_shape(lambda images: module.init(jax.random.key(0), images), images)
    params = flatten_dict(variables["params"], sep="/")
    return {path: leaf.shape for path, leaf in params.items()}, axes


def _last_name(path: str) -> str:
    return path.rpartition("/")[2]
