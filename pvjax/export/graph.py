"""A JAX function as an ONNX graph, translated from its jaxpr one primitive at a time.

The function is traced, and never run, with a batch of BATCH images. That number is a prime
larger than any real axis, so an axis holds the batch exactly if its length is a multiple of it.

jax2onnx is not used: its 0.17 needs an older Orbax than ours, and fails on CTFNet and U²-Net.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import onnx
from jax.extend import core
from onnx import helper, numpy_helper

from pvjax import ops
from pvjax.errors import InputError
from pvjax.export.builder import BATCH, Builder, Value, holds_batch, onnx_type
from pvjax.export.rules import RULES
from pvjax.train.dataflow import upstream

OPSET = 18
IR_VERSION = 8
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
"""The primitives that only call a jaxpr, each with the parameter that holds it."""


def to_onnx(
    function: Callable[[jax.Array], dict[str, jax.Array]], image_shape: tuple[int, ...]
) -> onnx.ModelProto:
    """Translate a function of images into an ONNX model that takes any batch size.

    Args:
        function: From uint8 images `[N, H, W, C]` to arrays by name.
        image_shape: `(H, W, C)`.

    Returns:
        A model whose input is `images`, and whose outputs have the function's names.

    Raises:
        InputError: The function uses an operation that has no ONNX form. Its layer is named.
    """
    images = jax.ShapeDtypeStruct((BATCH, *image_shape), np.uint8)
    with ops.stock():
        traced, outputs = jax.make_jaxpr(function, return_shape=True)(images)
    builder = Builder("images")
    for name, value in zip(sorted(outputs), _translate(builder, traced, ["images"]), strict=True):
        builder.nodes.append(helper.make_node("Identity", [builder.name(value)], [name]))
    graph = helper.make_graph(
        builder.nodes,
        "pvjax",
        [_signature("images", images)],
        [_signature(name, array) for name, array in outputs.items()],
        [numpy_helper.from_array(array, name) for name, array in builder.constants.items()],
    )
    opsets = [helper.make_opsetid("", OPSET)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)


def _signature(name: str, array: Any) -> onnx.ValueInfoProto:
    """Describe one input or output of the graph, with its batch axis left open."""
    shape = ["batch" if n == BATCH else None if holds_batch(n) else n for n in array.shape]
    return helper.make_tensor_value_info(name, onnx_type(array.dtype), shape)


def _translate(
    builder: Builder, called: Any, arguments: Sequence[Value], scope: tuple[str, ...] = ()
) -> list[Value]:
    """Add a jaxpr's equations to the graph and return its results. `scope` names its modules."""
    jaxpr, consts = (called.jaxpr, called.consts) if hasattr(called, "consts") else (called, ())
    values: dict[Any, Value] = dict(zip(jaxpr.invars, arguments, strict=True))
    values |= zip(jaxpr.constvars, map(np.asarray, consts), strict=True)

    def read(atom: Any) -> Value:
        is_literal = isinstance(atom, core.Literal)
        return np.asarray(atom.val, atom.aval.dtype) if is_literal else values[atom]

    needed = upstream(jaxpr.eqns, jaxpr.outvars)  # A sown loss, for one, is not.
    for equation in jaxpr.eqns:
        if needed.isdisjoint(equation.outvars):
            continue
        modules = str(equation.source_info.name_stack)
        inner = (*scope, modules) if modules else scope
        results = _translate_equation(
            builder, equation, [read(atom) for atom in equation.invars], inner
        )
        values |= zip(equation.outvars, results, strict=True)
    return [read(atom) for atom in jaxpr.outvars]


def _translate_equation(
    builder: Builder, equation: Any, inputs: list[Value], scope: tuple[str, ...]
) -> list[Value]:
    """Add one equation. A call is inlined, and what does not depend on the images is computed."""
    primitive, params = equation.primitive, equation.params
    if primitive.name in CALLS:
        return _translate(builder, params[CALLS[primitive.name]], inputs, scope)
    batched = any(holds_batch(n) for out in equation.outvars for n in out.aval.shape)
    inputs_are_constant = not any(isinstance(value, str) for value in inputs)  # Or tensors' names.
    if inputs_are_constant and not batched:
        folded = primitive.bind(*inputs, **params)
        return [np.asarray(x) for x in (folded if primitive.multiple_results else [folded])]
    where = "/".join(scope) or "the model"
    if any(out.aval.dtype == jax.numpy.bfloat16 for out in equation.outvars):
        raise InputError(
            f"{where} computes in bfloat16, which onnxruntime cannot run. Give it the dtype "
            "float32, or export as .safetensors."
        )
    try:
        if primitive.name not in RULES:
            raise NotImplementedError
        result = RULES[primitive.name](builder, equation, *inputs)
    except NotImplementedError:
        raise InputError(
            f"{where} uses JAX's {primitive.name} in a way that pvjax cannot write as ONNX. "
            "Replace that operation, or export as .safetensors."
        ) from None
    return result if isinstance(result, list) else [result]
