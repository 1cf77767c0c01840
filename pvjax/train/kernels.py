"""Finds the parameters that are kernels, by following what a traced loss does with them.

Kernels are the parameters that weight decay shrinks and that Muon orthogonalises. The manual
promises that this works in a user's model whatever its names, so the rule "its name ends in
kernel" will not do, and neither will "it is a matrix". Take this model:

    x = images @ w1.T + table    # w1 is [32, 3], and the position table is [16, 32]
    x = x @ w2                   # w2 is [32, 32]
    logits = x.mean(1) @ w3      # w3 is [32, 5]

We walk through its jaxpr, and note for each array where it comes from:

    w1.T               is made of w1 alone, with the axes in the order (1, 0)
    images @ w1.T      multiplies features by w1, so w1 is a kernel, and reads along its axis 1
    ... + table        only adds `table` to features, so that is no kernel
    x @ w2, ... @ w3   are kernels too, and w3 is a head, as no kernel follows it

Muon then orthogonalises w2. It leaves w1, which reads only 3 channels, and the head to Adam.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
from jax.extend import core

from pvjax import ops
from pvjax.models.lora import Lora

Axes = tuple[int, ...]

PRODUCTS = ("dot_general", "conv_general_dilated")
LOOPS = ("scan", "while")


@dataclass(frozen=True)
class Kernel:
    """A parameter that maps features by a matrix product or a convolution.

    Any axis that is in neither `inputs` nor `outputs` counts separate matrices, as for scanned
    layers or experts.

    Attributes:
        inputs: The axes that form the rows of its matrix.
        outputs: The axes that form the columns.
        channels: How many features it reads at one position or writes, whichever is fewer.
        head: Whether no other kernel stands between it and the loss.
    """

    inputs: Axes
    outputs: Axes
    channels: int
    head: bool = False


def trace(
    loss: Callable[[dict[str, Any], Any], jax.Array], params: dict[str, Any], inputs: Any
) -> core.Jaxpr:
    """Trace `loss(params, inputs)` with plain operations, in which each product is visible."""
    with ops.stock():
        return jax.make_jaxpr(loss)(params, inputs).jaxpr


def find_kernels(traced: core.Jaxpr, params: dict[str, Any]) -> dict[str, Kernel]:
    """Return the kernels among the parameters, by path.

    Args:
        traced: The result of `trace`.
        params: The flat dict of parameters with which it was traced.
    """
    # JAX passes a dict's arrays in the order of their keys. The other arguments are the batch.
    arguments = []
    for path, value in sorted(params.items()):
        is_matrix = value.ndim > 1
        arguments.append(_Origin(params={path: tuple(range(value.ndim))} if is_matrix else {}))
    arguments += [_Origin(is_features=True)] * (len(traced.invars) - len(params))

    finder = _KernelFinder({path: value.ndim for path, value in params.items()})
    (loss,) = finder.walk(traced, arguments)
    return {
        path: replace(kernel, head=path in loss.last_kernels)
        for path, kernel in finder.kernels.items()
    }


def adapter_kernels(lora: Lora, kernels: Mapping[str, Kernel]) -> dict[str, Kernel]:
    """Describe the two matrices of each LoRA adapter, given the kernels of the plain model."""
    adapters: dict[str, Kernel] = {}
    for adapted in lora.kernels:
        if kernel := kernels.get(adapted.path):
            rows = len(adapted.stacked)
            matrix = Kernel((rows,), (rows + 1,), min(lora.rank, kernel.channels), kernel.head)
            adapters |= dict.fromkeys(adapted.adapter_paths, matrix)
    return adapters


def layer_depths(
    traced: core.Jaxpr, params: dict[str, Any], kernels: Mapping[str, Kernel]
) -> dict[str, int]:
    """Count, for each parameter, the layers that run after its own. The head has depth 0.

    As in timm, each block is a layer, also within a stage, and what a stage holds beside its
    blocks goes with the first of them. A layer without a kernel, such as the last norm, has the
    depth of the next one.

    Args:
        traced: The result of `trace`.
        params: The flat dict of parameters with which it was traced.
        kernels: The result of `find_kernels`.
    """
    # List the parameters in the order of their first use. Unused ones come last.
    path_of = dict(zip(map(id, traced.invars), sorted(params), strict=False))
    used = []
    for equation in traced.eqns:
        used += [path_of[id(x)] for x in equation.invars if id(x) in path_of]
    layer_of = {path: _layer_name(path) for path in (*used, *params)}

    # Move a numbered stage's own parameters, as of its downsampling, to its first block.
    names = list(dict.fromkeys(layer_of.values()))
    for path, layer in layer_of.items():
        blocks = [name for name in names if name.startswith(f"{layer}/")]
        if blocks and re.search(r"\d", layer):
            layer_of[path] = blocks[0]

    # Count back from the head.
    layers_with_kernels = {layer_of[path] for path in kernels if path in params}
    depth_of, counted = {}, 0
    for layer in reversed(dict.fromkeys(layer_of.values())):
        if layer in layers_with_kernels:
            counted += 1
        depth_of[layer] = max(0, counted - 1)
    return {path: depth_of[layer_of[path]] for path in params}


def _layer_name(path: str) -> str:
    """Cut a path after its first numbered block, or else its first numbered or outermost module.

    So `stage2/block0/conv/kernel` gives `stage2/block0`, `stage2/down/kernel` gives `stage2`, and
    `head/kernel` gives `head`.
    """
    modules = path.split("/")
    for pattern in (r"(?i)block\D*\d", r"\d"):
        for index, module in enumerate(modules):
            if re.search(pattern, module):
                return "/".join(modules[: index + 1])
    return modules[0]


@dataclass(frozen=True)
class _Origin:
    """Where an array of the trace comes from. A constant has the defaults.

    Attributes:
        is_features: Whether it depends on the batch.
        params: If it is made of parameters alone, their paths. Each maps to the parameter's axes
            in this array's order, or to None if a reshape has lost that order.
        last_kernels: The kernels that reach it with no other kernel in between.
    """

    is_features: bool = False
    params: Mapping[str, Axes | None] = field(default_factory=dict)
    last_kernels: frozenset[str] = frozenset()


class _KernelFinder:
    """Follows each parameter through a trace until it meets features, and collects `kernels`."""

    def __init__(self, ndims: dict[str, int]) -> None:
        self.ndims = ndims
        self.kernels: dict[str, Kernel] = {}

    def walk(self, jaxpr: core.Jaxpr, arguments: Sequence[_Origin]) -> list[_Origin]:
        """Return the origins of a jaxpr's results, from those of its arguments."""
        origins: dict[Any, _Origin] = dict(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> _Origin:
            return _Origin() if isinstance(atom, core.Literal) else origins.get(atom, _Origin())

        for equation in jaxpr.eqns:
            operands = [read(atom) for atom in equation.invars]
            bodies = _bodies(equation)
            if equation.primitive.name in PRODUCTS:
                results = [self._product(equation, operands)]
            elif bodies:
                branches = [self.walk(b, _body_arguments(equation, operands, b)) for b in bodies]
                results = [_combine(choices) for choices in zip(*branches, strict=True)]
            else:
                results = [_follow_axes(equation, _combine(operands))] * len(equation.outvars)
            origins.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _product(self, equation: core.JaxprEqn, operands: list[_Origin]) -> _Origin:
        """Record the kernels of a matrix product or a convolution, and return its origin."""
        # Of two parameters, such as a learned query and its projection, the right is the kernel.
        side = 1 if operands[1].params else 0
        params, other = operands[side].params, operands[1 - side]

        # A product with a constant is no layer: that is how a position table is resized.
        if not params or not (other.is_features or other.params):
            return replace(_combine(operands), params={})

        # Find the operand's axes of input channels, of all inputs, and of outputs.
        shape, numbers = _shape(equation.invars[side]), equation.params["dimension_numbers"]
        if equation.primitive.name == "dot_general":
            contracted, batched = numbers[0][side], numbers[1][side]
            channel_axes = inputs = tuple(contracted)
            outputs = tuple(a for a in range(len(shape)) if a not in (*contracted, *batched))
        else:
            output_axis, channel_axis, *window_axes = numbers.rhs_spec
            channel_axes, outputs = (channel_axis,), (output_axis,)
            inputs = (channel_axis, *window_axes)
        channels = min(
            math.prod(shape[axis] for axis in channel_axes),
            math.prod(shape[axis] for axis in outputs),
        )

        # Translate them to the parameter's axes. If that order is lost, assume Flax's layout.
        for path, order in params.items():
            rows: Axes
            columns: Axes
            if order is None:
                last_axis = self.ndims[path] - 1
                rows, columns = tuple(range(last_axis)), (last_axis,)
            else:
                rows = tuple(sorted(order[axis] for axis in inputs))
                columns = tuple(sorted(order[axis] for axis in outputs))
            self.kernels[path] = Kernel(rows, columns, channels)
        return _Origin(is_features=True, last_kernels=frozenset(params))


def _shape(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def _bodies(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    """Return the jaxprs inside a call, a loop or a conditional. Other equations have none."""
    bodies = [equation.params.get(name) for name in ("jaxpr", "call_jaxpr", "body_jaxpr")]
    bodies += equation.params.get("branches", ())
    return [getattr(body, "jaxpr", body) for body in bodies if body]


def _body_arguments(
    equation: core.JaxprEqn, operands: list[_Origin], body: core.Jaxpr
) -> list[_Origin]:
    """Return the origins of a body's arguments, which are the equation's last operands."""
    first = len(operands) - len(body.invars)
    pairs = zip(operands[first:], equation.invars[first:], strict=True)
    arguments = []
    for (origin, outside), inside in zip(pairs, body.invars, strict=True):
        # A scan takes the first axis away from the arrays that it runs over.
        rank = len(_shape(inside))
        dropped = len(_shape(outside)) - rank
        params = {}
        if rank > 1:
            for path, order in origin.params.items():
                params[path] = None if order is None else order[dropped:]

        # A loop's state, such as an RNN's, may start as zeros and still hold features later.
        is_loop_state = equation.primitive.name in LOOPS and not origin.params and rank > 0
        arguments.append(_Origin(origin.is_features or is_loop_state, params, origin.last_kernels))
    return arguments


def _combine(origins: Sequence[_Origin]) -> _Origin:
    """Return the origin of an array made of these. A parameter ends where it meets features."""
    if any(origin.is_features for origin in origins):
        last_kernels = frozenset().union(*(origin.last_kernels for origin in origins))
        return _Origin(is_features=True, last_kernels=last_kernels)
    params: dict[str, Axes | None] = {}
    for origin in origins:
        params.update(origin.params)
    return _Origin(params=params)


def _follow_axes(equation: core.JaxprEqn, origin: _Origin) -> _Origin:
    """Track the parameters' axes through an operation such as a cast, a sum or a transpose."""
    name = equation.primitive.name
    if not origin.params or name == "gather":  # Rows looked up in an embedding are no kernel.
        return replace(origin, params={})

    rank = len(_shape(equation.outvars[0]))
    permutation = equation.params["permutation"] if name == "transpose" else range(rank)
    params: dict[str, Axes | None] = {}
    for path, order in origin.params.items():
        if order is None or len(order) != rank or name == "reshape":
            params[path] = None
        else:
            params[path] = tuple(order[axis] for axis in permutation)
    return replace(origin, params=params)
