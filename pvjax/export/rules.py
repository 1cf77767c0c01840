"""The ONNX form of each JAX primitive. A rule raises NotImplementedError where it has none."""

import math
import string
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from pvjax.export.builder import Builder, Value, holds_batch, integers, onnx_type

Rule = Callable[..., Any]
"""From a builder, an equation and its inputs to its outputs."""

END = np.iinfo(np.int64).max


def _shape_in(eq: Any, position: int = 0) -> tuple[int, ...]:
    return eq.invars[position].aval.shape


def _shape_out(eq: Any) -> tuple[int, ...]:
    return eq.outvars[0].aval.shape


def _scalar(eq: Any, value: float) -> np.ndarray:
    return np.array(value, eq.outvars[0].aval.dtype)


def _pads(pairs: Iterable[tuple[int, ...]]) -> list[int]:
    """ONNX lists all the beginnings, and then all the ends."""
    return [int(pair[side]) for side in (0, 1) for pair in pairs]


def _require(condition: bool) -> None:
    if not condition:
        raise NotImplementedError


def _plain(operator: str) -> Rule:
    return lambda g, eq, *inputs: g(operator, *inputs)


def _reduction(operator: str) -> Rule:
    return lambda g, eq, x: g(
        operator, x, integers(eq.params["axes"]), keepdims=0, noop_with_empty_axes=1
    )


def _reshape(g: Builder, eq: Any, x: Value) -> Value:
    _require(eq.params.get("dimensions") is None or eq.primitive.name == "squeeze")
    return g.reshape(x, _shape_out(eq))


def _broadcast(g: Builder, eq: Any, x: Value) -> Value:
    lengths = dict(zip(eq.params["broadcast_dimensions"], _shape_in(eq), strict=True))
    aligned = tuple(lengths.get(axis, 1) for axis in range(len(_shape_out(eq))))
    x = g.reshape(x, aligned)
    return x if aligned == _shape_out(eq) else g("Expand", x, g.shape(_shape_out(eq)))


def _tile(g: Builder, eq: Any, x: Value) -> Value:
    return g("Tile", x, g.shape(eq.params["reps"]))


def _stack(g: Builder, eq: Any, *arrays: Value) -> Value:
    axis = eq.params["axis"]
    return g("Concat", *(g("Unsqueeze", x, integers([axis])) for x in arrays), axis=axis)


def _slice(g: Builder, eq: Any, x: Value) -> Value:
    starts, limits = eq.params["start_indices"], eq.params["limit_indices"]
    ends = [END if end == n else end for end, n in zip(limits, _shape_in(eq), strict=True)]
    _require(not any(map(holds_batch, [*starts, *ends])))
    steps = eq.params["strides"] or [1] * len(starts)
    return g("Slice", x, *map(integers, (starts, ends, range(len(starts)), steps)))


def _split(g: Builder, eq: Any, x: Value) -> list[Value]:
    axis, ends = eq.params["axis"], np.cumsum(eq.params["sizes"])
    _require(not holds_batch(_shape_in(eq)[axis]))
    spans = zip([0, *ends], ends, strict=False)
    return [g("Slice", x, integers([a]), integers([b]), integers([axis])) for a, b in spans]


def _unstack(g: Builder, eq: Any, x: Value) -> list[Value]:
    axis = eq.params["axis"]
    return [g("Gather", x, np.array(i, np.int64), axis=axis) for i in range(len(eq.outvars))]


def _reverse(g: Builder, x: Value, axes: Sequence[int]) -> Value:
    starts, ends, steps = (integers([value] * len(axes)) for value in (-1, -END, -1))
    return g("Slice", x, starts, ends, integers(axes), steps) if axes else x


def _pad(g: Builder, eq: Any, x: Value, fill: Value) -> Value:
    config = eq.params["padding_config"]
    _require(not any(interior for _, _, interior in config))
    return g("Pad", x, integers(_pads(config)), fill)


def _select(g: Builder, eq: Any, which: Value, *cases: Value) -> Value:
    _require(eq.invars[0].aval.dtype == bool)
    return g("Where", which, cases[1], cases[0])


def _dot(g: Builder, eq: Any, a: Value, b: Value) -> Value:
    """MatMul for x·W, which every runtime is quick at, and Einsum for the rest."""
    (sum_a, sum_b), (batch_a, batch_b) = eq.params["dimension_numbers"]
    rank_a, rank_b = len(_shape_in(eq, 0)), len(_shape_in(eq, 1))
    if (tuple(sum_a), tuple(sum_b), rank_b) == ((rank_a - 1,), (0,), 2) and not batch_a:
        return g("MatMul", a, b)
    left = list(string.ascii_lowercase[:rank_a])
    right = list(string.ascii_lowercase[rank_a : rank_a + rank_b])
    for i, j in zip((*sum_a, *batch_a), (*sum_b, *batch_b), strict=True):
        right[j] = left[i]
    out = [left[i] for i in batch_a] + [c for c in left + right if (c in left) != (c in right)]
    return g("Einsum", a, b, equation=f"{''.join(left)},{''.join(right)}->{''.join(out)}")


def _take(g: Builder, eq: Any, x: Value, indices: Value) -> Value:
    """`x[:, indices]` along one axis, with indices that are known now."""
    layout, shape = eq.params["dimension_numbers"], _shape_in(eq)
    _require(len(layout.start_index_map) == 1 and not layout.operand_batching_dims)
    (axis,), rank = layout.start_index_map, len(_shape_in(eq, 1)) - 1
    others = tuple(i for i in range(len(_shape_out(eq))) if not axis <= i < axis + rank)
    _require(layout.collapsed_slice_dims == (axis,) and layout.offset_dims == others)
    _require(tuple(eq.params["slice_sizes"]) == (*shape[:axis], 1, *shape[axis + 1 :]))
    if isinstance(indices, str) or not np.all((indices >= 0) & (indices < shape[axis])):
        raise NotImplementedError
    return g("Gather", x, indices[..., 0].astype(np.int64), axis=axis)


def _cumsum(g: Builder, eq: Any, x: Value) -> Value:
    return g("CumSum", x, np.array(eq.params["axis"], np.int64), reverse=int(eq.params["reverse"]))


def _conv(g: Builder, eq: Any, x: Value, kernel: Value) -> Value:
    params, layout = eq.params, eq.params["dimension_numbers"]
    _require(params["batch_group_count"] == 1)
    x, kernel = g.transpose(x, layout.lhs_spec), g.transpose(kernel, layout.rhs_spec)
    if set(params["lhs_dilation"]) != {1}:
        return g.transpose(_conv_transpose(g, eq, x, kernel), np.argsort(layout.out_spec))
    y = g(
        "Conv",
        x,
        kernel,
        strides=params["window_strides"],
        pads=_pads(params["padding"]),
        dilations=params["rhs_dilation"],
        group=params["feature_group_count"],
    )
    return g.transpose(y, np.argsort(layout.out_spec))


def _conv_transpose(g: Builder, eq: Any, x: Value, kernel: Value) -> Value:
    """Over a dilated input. ONNX mirrors the kernel, and pads by one less than its size."""
    params = eq.params
    ones = {*params["window_strides"], *params["rhs_dilation"], params["feature_group_count"]}
    _require(ones == {1})
    sizes = [_shape_in(eq, 1)[axis] for axis in params["dimension_numbers"].rhs_spec[2:]]
    spatial = range(2, 2 + len(sizes))
    kernel = _reverse(g, g.transpose(kernel, [1, 0, *spatial]), spatial)
    y = g("ConvTranspose", x, kernel, strides=params["lhs_dilation"])
    rest = [(a - k + 1, b - k + 1) for (a, b), k in zip(params["padding"], sizes, strict=True)]
    return g("Pad", y, integers(_pads([(0, 0), (0, 0), *rest])))


def _pool(g: Builder, eq: Any, x: Value, operator: str, **attributes: int) -> Value:
    """Over the axes between the batch and the channels."""
    window, strides = eq.params["window_dimensions"], eq.params["window_strides"]
    dilations, last = {*eq.params["base_dilation"], *eq.params["window_dilation"]}, len(window) - 1
    _require(last > 1 and {*window[::last], *strides[::last], *dilations} == {1})
    channels_first = [0, last, *range(1, last)]
    y = g(
        operator,
        g.transpose(x, channels_first),
        kernel_shape=window[1:-1],
        strides=strides[1:-1],
        pads=_pads(eq.params["padding"][1:-1]),
        **attributes,
    )
    return g.transpose(y, np.argsort(channels_first))


def _sum_pool(g: Builder, eq: Any, x: Value) -> Value:
    mean = _pool(g, eq, x, "AveragePool", count_include_pad=1)
    return g("Mul", mean, _scalar(eq, math.prod(eq.params["window_dimensions"])))


_NAMESAKES = "add sub mul div max min neg abs sign exp log sqrt sin cos tanh erf pow floor ceil"
_NAMESAKES += " and or not"

RULES: dict[str, Any] = {name: _plain(name.capitalize()) for name in _NAMESAKES.split()}
RULES |= {
    "reduce_sum": _reduction("ReduceSum"),
    "reduce_max": _reduction("ReduceMax"),
    "reduce_min": _reduction("ReduceMin"),
    "logistic": _plain("Sigmoid"),
    "eq": _plain("Equal"),
    "gt": _plain("Greater"),
    "lt": _plain("Less"),
    "ge": _plain("GreaterOrEqual"),
    "le": _plain("LessOrEqual"),
    "copy": _plain("Identity"),
    "stop_gradient": _plain("Identity"),
    "ne": lambda g, eq, a, b: g("Not", g("Equal", a, b)),
    "is_finite": lambda g, eq, x: g("Not", g("Or", g("IsInf", x), g("IsNaN", x))),
    "expm1": lambda g, eq, x: g("Sub", g("Exp", x), _scalar(eq, 1)),
    "log1p": lambda g, eq, x: g("Log", g("Add", x, _scalar(eq, 1))),
    "square": lambda g, eq, x: g("Mul", x, x),
    "rsqrt": lambda g, eq, x: g("Reciprocal", g("Sqrt", x)),
    "erfc": lambda g, eq, x: g("Sub", _scalar(eq, 1), g("Erf", x)),
    "integer_pow": lambda g, eq, x: g("Pow", x, _scalar(eq, eq.params["y"])),
    "convert_element_type": lambda g, eq, x: g("Cast", x, to=onnx_type(eq.params["new_dtype"])),
    "transpose": lambda g, eq, x: g.transpose(x, eq.params["permutation"]),
    "concatenate": lambda g, eq, *xs: g("Concat", *xs, axis=eq.params["dimension"]),
    "reshape": _reshape,
    "squeeze": _reshape,
    "broadcast_in_dim": _broadcast,
    "tile": _tile,
    "stack": _stack,
    "unstack": _unstack,
    "slice": _slice,
    "split": _split,
    "rev": lambda g, eq, x: _reverse(g, x, eq.params["dimensions"]),
    "gather": _take,
    "cumsum": _cumsum,
    "pad": _pad,
    "select_n": _select,
    "dot_general": _dot,
    "conv_general_dilated": _conv,
    "reduce_window_max": lambda g, eq, x: _pool(g, eq, x, "MaxPool"),
    "reduce_window_sum": _sum_pool,
}
