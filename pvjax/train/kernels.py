"""Which parameters are kernels, read from what a traced loss does with them.

A name says nothing in a user's model, and a shape little: a position table is a matrix too.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

from pvjax import ops

Axes = tuple[int, ...]
LOOPS = ("scan", "while")


class Kernel(NamedTuple):
    """A parameter that maps features by a matrix product or a convolution.

    As a matrix, it has the axes `inputs` for rows and `outputs` for columns. Any other axis counts
    separate matrices, as of scanned layers or of experts.
    """

    inputs: Axes
    outputs: Axes
    channels: int
    """The features that it reads at one position or writes, whichever are fewer."""
    head: bool = False
    """No other kernel stands between it and the loss."""


class _Origin(NamedTuple):
    """Where an array of the trace comes from. A constant has the defaults."""

    features: bool = False
    weights: Mapping[str, Axes | None] = {}
    """If it is made of parameters alone: each one's axes in this array's order, where known."""
    latest: frozenset[str] = frozenset()
    """The kernels that reach it with no other between."""


def trace(
    loss: Callable[[dict[str, Any], Any], jax.Array], params: dict[str, Any], inputs: Any
) -> core.Jaxpr:
    with ops.stock():
        return jax.make_jaxpr(loss)(params, inputs).jaxpr


def layer_depths(
    traced: core.Jaxpr, params: dict[str, Any], kernels: Mapping[str, Kernel]
) -> dict[str, int]:
    """For each parameter, the layers that run after its own: 0 for the head, as in timm.

    A layer is a numbered block, such as `block3`, or else a child of the network. One without a
    kernel, such as the last norm, counts with the next.
    """

    def layer(path: str) -> str:
        return (re.match(r"[^\d]*\d[^/]*", path) or [path.partition("/")[0]])[0]

    paths = {id(var): path for var, path in zip(traced.invars, sorted(params), strict=False)}
    used = (paths[id(x)] for equation in traced.eqns for x in equation.invars if id(x) in paths)
    order, weighty = list(dict.fromkeys(map(layer, (*used, *params)))), set(map(layer, kernels))
    after = {name: len(weighty.intersection(order[i:])) for i, name in enumerate(order)}
    return {path: max(0, after[layer(path)] - 1) for path in params}


def find_kernels(traced: core.Jaxpr, params: dict[str, Any]) -> dict[str, Kernel]:
    """The kernels of a traced `loss(params, inputs)`, by path."""
    origins = [
        _Origin(weights={path: tuple(range(value.ndim))} if value.ndim > 1 else {})
        for path, value in sorted(params.items())
    ]
    origins += [_Origin(features=True)] * (len(traced.invars) - len(params))
    walk = _Walk({path: value.shape for path, value in params.items()})
    (end,) = walk.through(traced, origins)
    return {path: kernel._replace(head=path in end.latest) for path, kernel in walk.kernels.items()}


class _Walk:
    """Follows each parameter through a trace until it meets features."""

    def __init__(self, shapes: dict[str, tuple[int, ...]]) -> None:
        self.shapes = shapes
        self.kernels: dict[str, Kernel] = {}

    def through(self, jaxpr: core.Jaxpr, arguments: Sequence[_Origin]) -> list[_Origin]:
        known: dict[Any, _Origin] = dict(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> _Origin:
            return _Origin() if isinstance(atom, core.Literal) else known.get(atom, _Origin())

        for equation in jaxpr.eqns:
            operands = [read(atom) for atom in equation.invars]
            if equation.primitive.name in ("dot_general", "conv_general_dilated"):
                results = [self._product(equation, operands)]
            elif bodies := list(_bodies(equation)):
                each = [self.through(body, _passed(equation, operands, body)) for body in bodies]
                results = [_joined(alternatives) for alternatives in zip(*each, strict=True)]
            else:
                results = [_moved(equation, _joined(operands))] * len(equation.outvars)
            known |= zip(equation.outvars, results, strict=True)
        return [read(atom) for atom in jaxpr.outvars]

    def _product(self, equation: core.JaxprEqn, operands: list[_Origin]) -> _Origin:
        """Of two parameters, such as a learned query and its projection, the right is the kernel.

        A product with a constant is no layer: that is how a position table is resized.
        """
        side = 1 if operands[1].weights else 0
        weights, other = operands[side].weights, operands[1 - side]
        if not (weights and (other.features or other.weights)):
            return _joined(operands)._replace(weights={})
        shape = _shape(equation.invars[side])
        if equation.primitive.name == "dot_general":
            summed, stacked = (pair[side] for pair in equation.params["dimension_numbers"])
            inputs = tuple(summed)
            outputs = tuple(a for a in range(len(shape)) if a not in (*summed, *stacked))
        else:
            spec = equation.params["dimension_numbers"].rhs_spec
            summed, inputs, outputs = spec[1:2], spec[1:], spec[:1]
        channels = min(math.prod(shape[a] for a in axes) for axes in (summed, outputs))
        for path, order in weights.items():
            if order is None:
                last = len(self.shapes[path]) - 1
                self.kernels[path] = Kernel(tuple(range(last)), (last,), channels)
            else:
                rows, columns = (tuple(sorted(order[a] for a in of)) for of in (inputs, outputs))
                self.kernels[path] = Kernel(rows, columns, channels)
        return _Origin(features=True, latest=frozenset(weights))


def _shape(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def _bodies(equation: core.JaxprEqn) -> Iterator[core.Jaxpr]:
    """What a call, a loop or the branches of a choice compute."""
    for name in ("jaxpr", "call_jaxpr", "body_jaxpr"):
        if body := equation.params.get(name):
            yield getattr(body, "jaxpr", body)
    for body in equation.params.get("branches", ()):
        yield getattr(body, "jaxpr", body)


def _passed(equation: core.JaxprEqn, operands: list[_Origin], body: core.Jaxpr) -> list[_Origin]:
    """A loop's state may start as a constant, and a scan takes its arrays' first axis away."""
    passed, skipped = [], len(operands) - len(body.invars)
    for origin, outer, inner in zip(
        operands[skipped:], equation.invars[skipped:], body.invars, strict=True
    ):
        lost = len(_shape(outer)) - len(_shape(inner))
        weights = {path: order and order[lost:] for path, order in origin.weights.items()}
        weights = weights if len(_shape(inner)) > 1 else {}
        looped = equation.primitive.name in LOOPS and not origin.weights and bool(_shape(inner))
        passed.append(_Origin(origin.features or looped, weights, origin.latest))
    return passed


def _joined(origins: Sequence[_Origin]) -> _Origin:
    """A parameter that is added to features, or scales them, goes no further."""
    if any(origin.features for origin in origins):
        return _Origin(features=True, latest=frozenset().union(*(o.latest for o in origins)))
    return _Origin(weights={path: order for o in origins for path, order in o.weights.items()})


def _moved(equation: core.JaxprEqn, origin: _Origin) -> _Origin:
    """Casts, padding and sums keep a parameter's axes. Rows looked up in it are no kernel."""
    name = equation.primitive.name
    if not origin.weights or name == "gather":
        return origin._replace(weights={})
    rank = len(_shape(equation.outvars[0]))
    places = equation.params["permutation"] if name == "transpose" else range(rank)

    def move(order: Axes | None) -> Axes | None:
        kept = order and len(order) == rank and name != "reshape"
        return tuple(order[place] for place in places) if order and kept else None

    return origin._replace(weights={path: move(order) for path, order in origin.weights.items()})
