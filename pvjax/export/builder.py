"""Collect the nodes and constants of an ONNX graph whose batch size is left open."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import onnx
from onnx import helper

BATCH = 1_000_003
"""The batch size that is traced. It is a prime larger than any real axis."""

Value = str | np.ndarray
"""The name of a tensor in the graph, or a constant."""


def holds_batch(length: int) -> bool:
    """Tell whether a traced axis of this length grows with the batch size."""
    return length > 0 and length % BATCH == 0


def onnx_type(dtype: Any) -> int:
    """Return ONNX's number for a NumPy dtype."""
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def integers(values: Iterable[int]) -> np.ndarray:
    """Return a constant of int64, as ONNX wants its shapes and axes."""
    return np.array(list(values), np.int64)


class Builder:
    """An ONNX graph under construction. Calling it adds a node.

    Args:
        batched_input: The name of the graph's input, from which it reads the real batch size.

    Attributes:
        nodes: The nodes so far, in order.
        constants: The arrays that they read, by name.
    """

    def __init__(self, batched_input: str) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[str, np.ndarray] = {}
        self._input = batched_input

    def __call__(self, operator: str, *inputs: Value, **attributes: Any) -> str:
        """Add a node of an ONNX operator, such as `Add`, and return the name of its output."""
        output = f"{operator.lower()}{len(self.nodes)}"
        names = [self.name(value) for value in inputs]
        self.nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def name(self, value: Value) -> str:
        """Return a value's name in the graph. A constant is added to the graph for it."""
        if isinstance(value, str):
            return value
        name = f"constant{len(self.constants)}"
        self.constants[name] = value
        return name

    def shape(self, lengths: Iterable[int]) -> Value:
        """Return a traced shape as a tensor, with the real batch size in place of `BATCH`."""
        traced = integers(lengths)
        per_image = np.where(traced % BATCH, 0, traced // BATCH)
        if not per_image.any():
            return traced
        batch = self("Shape", self._input, end=1)
        return self("Add", self("Mul", batch, per_image), traced - BATCH * per_image)

    def reshape(self, x: Value, lengths: Iterable[int]) -> str:
        """Reshape to a traced shape. With -1 for the batch's axis, runtimes can infer shapes."""
        return self("Reshape", x, integers(-1 if holds_batch(n) else n for n in lengths))

    def transpose(self, x: Value, order: Iterable[int]) -> Value:
        """Permute the axes. A constant is transposed now, and an identity adds no node."""
        order = [int(axis) for axis in order]
        if order == sorted(order):
            return x
        return self("Transpose", x, perm=order) if isinstance(x, str) else x.transpose(order)
