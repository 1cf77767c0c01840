"""The Muon optimizer, which orthogonalises all hidden kernels in a few batched matrix products.

One Newton-Schulz iteration takes about 30 kernel launches whatever the size of its matrix, so a
small network spends most of its step there if each kernel has its own. Instead, the matrices are
padded with zeros to a few common shapes, and each shape is one batch. Padding leaves the result
as it is, because it only adds singular values of zero, which the iteration keeps at zero.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import PartitionSpec as P

from pvjax import ops
from pvjax.train.kernels import Kernel

Arrays = dict[str, jax.Array]

UPDATE_RMS = 0.2
"""Adam's updates have about this root mean square. Muon's match it, to share a learning rate."""

ACCELERATOR_PADDING_FLOPS = 4e8
"""Two batches of matrices are merged if the padding adds no more FLOPs than this.

A batch's 30 launches take about 0.1 ms on a GPU, in which it could do some 10¹⁰ FLOPs. The limit
is far lower because a stack of many trials multiplies the padding, but not the launches.
"""

MAX_BATCHED_SIZE_ON_CPU, MAX_BATCHED_SIZE_ON_ACCELERATOR = 1 << 15, 1 << 19
"""A larger kernel keeps the device busy by itself, and copying it into a batch costs memory."""


@dataclass(frozen=True)
class MatrixBatch:
    """Kernels that are orthogonalised together, each as one or more wide matrices.

    Attributes:
        paths: The kernels' paths.
        matrices: How many matrices they hold. A kernel of scanned layers holds several.
        rows: The common length of the shorter side, after padding.
        columns: The common length of the longer side, after padding.
    """

    paths: tuple[str, ...]
    matrices: int
    rows: int
    columns: int

    @property
    def flops(self) -> int:
        """The cost of five steps, each of which computes A = XXᵀ, A² and (bA + cA²)·X."""
        return 5 * self.matrices * 2 * self.rows**2 * (2 * self.columns + self.rows)

    def merge(self, other: "MatrixBatch") -> "MatrixBatch":
        """Return the smallest batch that holds the matrices of both."""
        return MatrixBatch(
            paths=self.paths + other.paths,
            matrices=self.matrices + other.matrices,
            rows=max(self.rows, other.rows),
            columns=max(self.columns, other.columns),
        )


def scale_by_muon(beta: float, hidden: Mapping[str, Kernel]) -> optax.GradientTransformation:
    """Return the directions of Muon (Jordan et al.) for hidden kernels, and Adam's for the others.

    A hidden kernel's direction is UVᵀ, where UΣVᵀ = β·m + (1 − β)·g, for its gradient g and its
    momentum m. The state is that of `optax.scale_by_adam`, whose first moment is m.

    Args:
        beta: The decay of the momentum, which is also Adam's β₁.
        hidden: The kernels that take Muon, by path.
    """
    adam = optax.scale_by_adam(beta)

    def update(gradients: Any, old_state: Any, params: Any = None) -> tuple[Any, optax.OptState]:
        updates: Any
        state: Any
        updates, state = adam.update(gradients, old_state)
        paths = [path for path in gradients if path in hidden]

        # Muon reads no second moment. Left unchanged, it is not computed at all.
        state = state._replace(nu=state.nu | {path: old_state.nu[path] for path in paths})

        nesterov = {path: beta * state.mu[path] + (1 - beta) * gradients[path] for path in paths}
        return updates | orthogonalise_kernels(nesterov, hidden), state

    return optax.GradientTransformation(adam.init, update)


def orthogonalise_kernels(momenta: Arrays, kernels: Mapping[str, Kernel]) -> Arrays:
    """Replace each momentum UΣVᵀ by nearly UVᵀ, scaled to a root mean square of `UPDATE_RMS`.

    Args:
        momenta: An array in the shape of each hidden kernel, by path.
        kernels: Which axes of each kernel are the rows and the columns of its matrix.

    Returns:
        Arrays of the same paths and shapes.
    """
    costs = {path: x.size * kernels[path].channels for path, x in momenta.items()}
    return divide_among_devices(functools.partial(_orthogonalise, kernels=kernels), momenta, costs)


def plan_batches(
    shapes: Mapping[str, tuple[int, ...]], max_padding_flops: float
) -> list[MatrixBatch]:
    """Sort matrices into few batches.

    It starts with a batch for each shape, and merges the two that are cheapest to merge for as
    long as that adds no more than `max_padding_flops`. So a small network ends with about
    three batches, and the matrices of a larger one are not padded at all.

    Args:
        shapes: For each path, `(matrices, rows, columns)` with `rows <= columns`.
        max_padding_flops: The most work that one merge may add.
    """
    by_shape: dict[tuple[int, int], MatrixBatch] = {}
    for path, (matrices, rows, columns) in shapes.items():
        batch = MatrixBatch((path,), matrices, rows, columns)
        if (rows, columns) in by_shape:
            batch = by_shape[rows, columns].merge(batch)
        by_shape[rows, columns] = batch

    def added_flops(pair: tuple[MatrixBatch, MatrixBatch]) -> int:
        first, second = pair
        return first.merge(second).flops - first.flops - second.flops

    batches = list(by_shape.values())
    while len(batches) > 1:
        first, second = min(itertools.combinations(batches, 2), key=added_flops)
        if added_flops((first, second)) > max_padding_flops:
            break
        batches.remove(first)
        batches.remove(second)
        batches.append(first.merge(second))
    return batches


def _orthogonalise(momenta: Arrays, kernels: Mapping[str, Kernel]) -> Arrays:
    """Do the work of `orthogonalise_kernels` on one device."""
    max_padding_flops = ops.by_platform(cpu=0, accelerator=ACCELERATOR_PADDING_FLOPS)
    max_size = ops.by_platform(
        cpu=MAX_BATCHED_SIZE_ON_CPU, accelerator=MAX_BATCHED_SIZE_ON_ACCELERATOR
    )

    # Large kernels are orthogonalised one by one, without a copy. The others are batched below.
    directions, wide = {}, {}
    for path, momentum in momenta.items():
        kernel = kernels[path]
        if momentum.size > max_size:
            directions[path] = ops.orthogonalise(momentum, kernel.inputs, kernel.outputs)
        else:
            wide[path] = _to_wide_matrices(momentum, kernel)

    for batch in plan_batches({path: x.shape for path, x in wide.items()}, max_padding_flops):
        padded = []
        for path in batch.paths:
            _, rows, columns = wide[path].shape
            padding = (0, 0), (0, batch.rows - rows), (0, batch.columns - columns)
            padded.append(jnp.pad(wide[path], padding))
        orthogonal = ops.orthogonalise(jnp.concatenate(padded), (1,), (2,))

        # Cut each kernel's matrices out again.
        start = 0
        for path in batch.paths:
            count, rows, columns = wide[path].shape
            matrices = orthogonal[start : start + count, :rows, :columns]
            directions[path] = _from_wide_matrices(matrices, kernels[path], momenta[path].shape)
            start += count

    # An orthogonal matrix has an RMS of 1 / √(its longer side).
    updates = {}
    for path, direction in directions.items():
        *_, longer_side = _matrix_axes(kernels[path], direction.shape)
        updates[path] = UPDATE_RMS * math.sqrt(_length(direction.shape, longer_side)) * direction
    return updates


def _matrix_axes(kernel: Kernel, shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return the axes that count matrices, those of the shorter side and those of the longer."""
    counting = tuple(a for a in range(len(shape)) if a not in kernel.inputs + kernel.outputs)
    sides = sorted((kernel.inputs, kernel.outputs), key=lambda axes: _length(shape, axes))
    return [counting, *sides]


def _length(shape: tuple[int, ...], axes: tuple[int, ...]) -> int:
    return math.prod(shape[axis] for axis in axes)


def _to_wide_matrices(x: jax.Array, kernel: Kernel) -> jax.Array:
    """Rearrange a kernel as `[matrices, rows, columns]`, with no more rows than columns."""
    groups = _matrix_axes(kernel, x.shape)
    order = list(itertools.chain(*groups))
    return x.transpose(order).reshape([_length(x.shape, axes) for axes in groups])


def _from_wide_matrices(matrices: jax.Array, kernel: Kernel, shape: tuple[int, ...]) -> jax.Array:
    """Undo `_to_wide_matrices` for a kernel of this shape."""
    order = list(itertools.chain(*_matrix_axes(kernel, shape)))
    return matrices.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))


def devices_per_batch() -> int:
    """Return how many devices split each batch of images, in the step that is being traced."""
    return jax.sharding.get_abstract_mesh().shape.get("data", 1)


def divide_among_devices(
    function: Callable[[Arrays], Arrays], arrays: Arrays, costs: Mapping[str, float]
) -> Arrays:
    """Compute `function(arrays)`, with each array's part of the work done on one device only.

    The devices that split a batch all hold the same gradients, and would each repeat the whole
    function. Instead each takes some of the arrays and gives zeros for the others, and one
    all-reduce hands every result to all of them.

    Args:
        function: Maps any subset of the arrays to results of the same names and shapes.
        arrays: Its inputs, which are equal on all those devices.
        costs: The relative cost of each array, by which the work is balanced.
    """
    devices = devices_per_batch()
    if devices == 1 or not arrays:
        return function(arrays)

    # The costliest array that is left goes to the device with the least work.
    assigned: list[list[str]] = [[] for _ in range(devices)]
    for name in sorted(arrays, key=costs.__getitem__, reverse=True):
        least_busy = min(assigned, key=lambda names: sum(costs[taken] for taken in names))
        least_busy.append(name)

    def compute_only(names: list[str], arrays: Arrays) -> Arrays:
        zeros = jax.tree.map(jnp.zeros_like, arrays)
        return zeros | function({name: arrays[name] for name in names})

    axis_names = set(jax.sharding.get_abstract_mesh().auto_axes)

    @jax.shard_map(in_specs=(P("data"), P()), out_specs=P(), axis_names=axis_names, check_vma=False)
    def on_each_device(index: jax.Array, arrays: Arrays) -> Arrays:
        branches = [functools.partial(compute_only, names) for names in assigned]
        return jax.lax.psum(jax.lax.switch(index[0], branches, arrays), "data")

    return on_each_device(jnp.arange(devices), arrays)
