"""An ONNX graph under construction."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import onnx
from onnx import helper

BATCH = 1_000_003

Value = str | np.ndarray
"""The name of a tensor in the graph, or a constant."""


def holds_batch(length: int) -> bool:
    return length > 0 and length % BATCH == 0


def onnx_type(dtype: Any) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def integers(values: Iterable[int]) -> np.ndarray:
    return np.array(list(values), np.int64)


class Builder:
    def __init__(self, batched_input: str) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[str, np.ndarray] = {}
        self._input = batched_input

    def __call__(self, operator: str, *inputs: Value, **attributes: Any) -> str:
        """Add a node, and return the name of its output."""
        output = f"{operator.lower()}{len(self.nodes)}"
        names = [self.name(value) for value in inputs]
        self.nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def name(self, value: Value) -> str:
        if isinstance(value, str):
            return value
        self.constants[name := f"constant{len(self.constants)}"] = value
        return name

    def shape(self, lengths: Iterable[int]) -> Value:
        """A traced shape, with the real batch size in place of BATCH."""
        traced = integers(lengths)
        per_image = np.where(traced % BATCH, 0, traced // BATCH)
        if not per_image.any():
            return traced
        batch = self("Shape", self._input, end=1)
        return self("Add", self("Mul", batch, per_image), traced - BATCH * per_image)

    def reshape(self, x: Value, lengths: Iterable[int]) -> str:
        """A constant shape, with -1 for the batch's axis, lets runtimes infer all the others."""
        return self("Reshape", x, integers(-1 if holds_batch(n) else n for n in lengths))

    def transpose(self, x: Value, order: Iterable[int]) -> Value:
        order = [int(axis) for axis in order]
        if order == sorted(order):
            return x
        return self("Transpose", x, perm=order) if isinstance(x, str) else x.transpose(order)
