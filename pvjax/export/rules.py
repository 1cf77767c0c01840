"""The ONNX form of each JAX primitive.

A rule is called as `(graph, equation, *inputs)`. It adds nodes to the graph, and returns the value
of the equation's result, or a list of them. It raises `NotImplementedError` for a use that it
cannot translate.
"""

import math
import string
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from pvjax.export.builder import Builder, Value, holds_batch, integers, onnx_type

Rule = Callable[..., Any]
"""From a builder, an equation and its inputs to its outputs."""

END = np.iinfo(np.int64).max


def _shape_in(equation: Any, position: int = 0) -> tuple[int, ...]:
    """Return the traced shape of one of an equation's inputs."""
    return equation.invars[position].aval.shape


def _shape_out(equation: Any) -> tuple[int, ...]:
    """Return the traced shape of an equation's first result."""
    return equation.outvars[0].aval.shape


def _scalar(equation: Any, value: float) -> np.ndarray:
    """Return a constant in the dtype of the equation's result."""
    return np.array(value, equation.outvars[0].aval.dtype)


def _pads(pairs: Iterable[tuple[int, ...]]) -> list[int]:
    """Reorder `(before, after)` pairs as ONNX lists them: all beginnings, and then all ends."""
    return [int(pair[side]) for side in (0, 1) for pair in pairs]


def _require(condition: bool) -> None:
    if not condition:
        raise NotImplementedError


def _same_inputs(operator: str) -> Rule:
    """Make a rule that passes its inputs to one ONNX operator."""
    return lambda graph, equation, *inputs: graph(operator, *inputs)


def _reduction(operator: str) -> Rule:
    """Make a rule that reduces the equation's axes with one ONNX operator."""
    return lambda graph, equation, x: graph(
        operator, x, integers(equation.params["axes"]), keepdims=0, noop_with_empty_axes=1
    )


def _reshape(graph: Builder, equation: Any, x: Value) -> Value:
    _require(equation.params.get("dimensions") is None or equation.primitive.name == "squeeze")
    return graph.reshape(x, _shape_out(equation))


def _broadcast(graph: Builder, equation: Any, x: Value) -> Value:
    lengths = dict(zip(equation.params["broadcast_dimensions"], _shape_in(equation), strict=True))
    aligned = tuple(lengths.get(axis, 1) for axis in range(len(_shape_out(equation))))
    x = graph.reshape(x, aligned)
    return (
        x
        if aligned == _shape_out(equation)
        else graph("Expand", x, graph.shape(_shape_out(equation)))
    )


def _tile(graph: Builder, equation: Any, x: Value) -> Value:
    return graph("Tile", x, graph.shape(equation.params["reps"]))


def _stack(graph: Builder, equation: Any, *arrays: Value) -> Value:
    axis = equation.params["axis"]
    return graph("Concat", *(graph("Unsqueeze", x, integers([axis])) for x in arrays), axis=axis)


def _slice(graph: Builder, equation: Any, x: Value) -> Value:
    starts, limits = equation.params["start_indices"], equation.params["limit_indices"]
    ends = [END if end == n else end for end, n in zip(limits, _shape_in(equation), strict=True)]
    _require(not any(map(holds_batch, [*starts, *ends])))
    steps = equation.params["strides"] or [1] * len(starts)
    return graph("Slice", x, *map(integers, (starts, ends, range(len(starts)), steps)))


def _split(graph: Builder, equation: Any, x: Value) -> list[Value]:
    axis, ends = equation.params["axis"], np.cumsum(equation.params["sizes"])
    _require(not holds_batch(_shape_in(equation)[axis]))
    spans = zip([0, *ends], ends, strict=False)
    return [graph("Slice", x, integers([a]), integers([b]), integers([axis])) for a, b in spans]


def _unstack(graph: Builder, equation: Any, x: Value) -> list[Value]:
    axis = equation.params["axis"]
    return [
        graph("Gather", x, np.array(i, np.int64), axis=axis) for i in range(len(equation.outvars))
    ]


def _reverse(graph: Builder, x: Value, axes: Sequence[int]) -> Value:
    starts, ends, steps = (integers([value] * len(axes)) for value in (-1, -END, -1))
    return graph("Slice", x, starts, ends, integers(axes), steps) if axes else x


def _pad(graph: Builder, equation: Any, x: Value, fill: Value) -> Value:
    config = equation.params["padding_config"]
    _require(not any(interior for _, _, interior in config))
    return graph("Pad", x, integers(_pads(config)), fill)


def _select(graph: Builder, equation: Any, which: Value, *cases: Value) -> Value:
    _require(equation.invars[0].aval.dtype == bool)
    return graph("Where", which, cases[1], cases[0])


def _dot(graph: Builder, equation: Any, a: Value, b: Value) -> Value:
    """Use MatMul for x·W, which every runtime is quick at, and Einsum for other products."""
    (sum_a, sum_b), (batch_a, batch_b) = equation.params["dimension_numbers"]
    rank_a, rank_b = len(_shape_in(equation, 0)), len(_shape_in(equation, 1))
    if (tuple(sum_a), tuple(sum_b), rank_b) == ((rank_a - 1,), (0,), 2) and not batch_a:
        return graph("MatMul", a, b)
    left = list(string.ascii_lowercase[:rank_a])
    right = list(string.ascii_lowercase[rank_a : rank_a + rank_b])
    for i, j in zip((*sum_a, *batch_a), (*sum_b, *batch_b), strict=True):
        right[j] = left[i]
    out = [left[i] for i in batch_a] + [c for c in left + right if (c in left) != (c in right)]
    return graph("Einsum", a, b, equation=f"{''.join(left)},{''.join(right)}->{''.join(out)}")


def _take(graph: Builder, equation: Any, x: Value, indices: Value) -> Value:
    """Translate `x[:, indices]` along one axis, where the indices are constants."""
    layout, shape = equation.params["dimension_numbers"], _shape_in(equation)
    _require(len(layout.start_index_map) == 1 and not layout.operand_batching_dims)
    (axis,), rank = layout.start_index_map, len(_shape_in(equation, 1)) - 1
    others = tuple(i for i in range(len(_shape_out(equation))) if not axis <= i < axis + rank)
    _require(layout.collapsed_slice_dims == (axis,) and layout.offset_dims == others)
    _require(tuple(equation.params["slice_sizes"]) == (*shape[:axis], 1, *shape[axis + 1 :]))
    if isinstance(indices, str) or not np.all((indices >= 0) & (indices < shape[axis])):
        raise NotImplementedError
    return graph("Gather", x, indices[..., 0].astype(np.int64), axis=axis)


def _cumsum(graph: Builder, equation: Any, x: Value) -> Value:
    return graph(
        "CumSum",
        x,
        np.array(equation.params["axis"], np.int64),
        reverse=int(equation.params["reverse"]),
    )


def _conv(graph: Builder, equation: Any, x: Value, kernel: Value) -> Value:
    """Translate a convolution, with transposes to and from ONNX's channels-first layout."""
    params, layout = equation.params, equation.params["dimension_numbers"]
    _require(params["batch_group_count"] == 1)
    x, kernel = graph.transpose(x, layout.lhs_spec), graph.transpose(kernel, layout.rhs_spec)
    if set(params["lhs_dilation"]) != {1}:
        return graph.transpose(
            _conv_transpose(graph, equation, x, kernel), np.argsort(layout.out_spec)
        )
    y = graph(
        "Conv",
        x,
        kernel,
        strides=params["window_strides"],
        pads=_pads(params["padding"]),
        dilations=params["rhs_dilation"],
        group=params["feature_group_count"],
    )
    return graph.transpose(y, np.argsort(layout.out_spec))


def _conv_transpose(graph: Builder, equation: Any, x: Value, kernel: Value) -> Value:
    """Convolve a dilated input. ONNX mirrors the kernel, and pads by one less than its size."""
    params = equation.params
    ones = {*params["window_strides"], *params["rhs_dilation"], params["feature_group_count"]}
    _require(ones == {1})
    sizes = [_shape_in(equation, 1)[axis] for axis in params["dimension_numbers"].rhs_spec[2:]]
    spatial = range(2, 2 + len(sizes))
    kernel = _reverse(graph, graph.transpose(kernel, [1, 0, *spatial]), spatial)
    y = graph("ConvTranspose", x, kernel, strides=params["lhs_dilation"])
    remaining = [(a - k + 1, b - k + 1) for (a, b), k in zip(params["padding"], sizes, strict=True)]
    return graph("Pad", y, integers(_pads([(0, 0), (0, 0), *remaining])))


def _pool(graph: Builder, equation: Any, x: Value, operator: str, **attributes: int) -> Value:
    """Pool over the axes between the batch and the channels."""
    window, strides = equation.params["window_dimensions"], equation.params["window_strides"]
    dilations, last = (
        {*equation.params["base_dilation"], *equation.params["window_dilation"]},
        len(window) - 1,
    )
    _require(last > 1 and {*window[::last], *strides[::last], *dilations} == {1})
    channels_first = [0, last, *range(1, last)]
    y = graph(
        operator,
        graph.transpose(x, channels_first),
        kernel_shape=window[1:-1],
        strides=strides[1:-1],
        pads=_pads(equation.params["padding"][1:-1]),
        **attributes,
    )
    return graph.transpose(y, np.argsort(channels_first))


def _sum_pool(graph: Builder, equation: Any, x: Value) -> Value:
    mean = _pool(graph, equation, x, "AveragePool", count_include_pad=1)
    return graph("Mul", mean, _scalar(equation, math.prod(equation.params["window_dimensions"])))


# ONNX has these under the same name, with a capital letter.
_NAMESAKES = "add sub mul div max min neg abs sign exp log sqrt sin cos tanh erf pow floor ceil"
_NAMESAKES += " and or not"

RULES: dict[str, Any] = {name: _same_inputs(name.capitalize()) for name in _NAMESAKES.split()}
RULES |= {
    "reduce_sum": _reduction("ReduceSum"),
    "reduce_max": _reduction("ReduceMax"),
    "reduce_min": _reduction("ReduceMin"),
    "logistic": _same_inputs("Sigmoid"),
    "eq": _same_inputs("Equal"),
    "gt": _same_inputs("Greater"),
    "lt": _same_inputs("Less"),
    "ge": _same_inputs("GreaterOrEqual"),
    "le": _same_inputs("LessOrEqual"),
    "copy": _same_inputs("Identity"),
    "stop_gradient": _same_inputs("Identity"),
    "ne": lambda graph, equation, a, b: graph("Not", graph("Equal", a, b)),
    "is_finite": lambda graph, equation, x: graph(
        "Not", graph("Or", graph("IsInf", x), graph("IsNaN", x))
    ),
    "expm1": lambda graph, equation, x: graph("Sub", graph("Exp", x), _scalar(equation, 1)),
    "log1p": lambda graph, equation, x: graph("Log", graph("Add", x, _scalar(equation, 1))),
    "square": lambda graph, equation, x: graph("Mul", x, x),
    "rsqrt": lambda graph, equation, x: graph("Reciprocal", graph("Sqrt", x)),
    "erfc": lambda graph, equation, x: graph("Sub", _scalar(equation, 1), graph("Erf", x)),
    "integer_pow": lambda graph, equation, x: graph(
        "Pow", x, _scalar(equation, equation.params["y"])
    ),
    "convert_element_type": lambda graph, equation, x: graph(
        "Cast", x, to=onnx_type(equation.params["new_dtype"])
    ),
    "transpose": lambda graph, equation, x: graph.transpose(x, equation.params["permutation"]),
    "concatenate": lambda graph, equation, *xs: graph(
        "Concat", *xs, axis=equation.params["dimension"]
    ),
    "reshape": _reshape,
    "squeeze": _reshape,
    "broadcast_in_dim": _broadcast,
    "tile": _tile,
    "stack": _stack,
    "unstack": _unstack,
    "slice": _slice,
    "split": _split,
    "rev": lambda graph, equation, x: _reverse(graph, x, equation.params["dimensions"]),
    "gather": _take,
    "cumsum": _cumsum,
    "pad": _pad,
    "select_n": _select,
    "dot_general": _dot,
    "conv_general_dilated": _conv,
    "reduce_window_max": lambda graph, equation, x: _pool(graph, equation, x, "MaxPool"),
    "reduce_window_sum": _sum_pool,
}
