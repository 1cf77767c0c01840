"""One function for several trials that read one batch, with what they have in common done once.

`vmap` would share that work too, but it turns every other convolution into a grouped one, which is
slow. So the function's trace is cut into phases, and each phase runs in the way that suits it:

    once       what follows from the batch and from equal inputs: augmentation, norms, masks
    together   products of such an array with each trial's weights, as one wide product
    in turn    the rest of the network, forward and backward
    together   the wide products that give those weights' gradients, and the optimizer
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from pvjax.train.dataflow import arrays, downstream, upstream

Equations = list[core.JaxprEqn]
PRODUCTS = ("dot_general", "conv_general_dilated")
IN_TURN = 2


def fused(function: Callable, stacked: Any, batch: Any, equal: Any) -> Any:
    """`function(trial, batch)` for each trial along the first axis of `stacked`.

    `equal` has a bool for each leaf of `stacked`: whether all trials have the same value there.
    Results that update a trial should come first, in the order of its leaves.
    """
    first, count = jax.tree.map(lambda x: x[0], stacked), len(jax.tree.leaves(stacked)[0])
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(first, batch)
    jaxpr, flags = closed.jaxpr, jax.tree.leaves(equal)
    inputs, data = jaxpr.invars[: len(flags)], jaxpr.invars[len(flags) :]
    pairs = zip(jaxpr.outvars, inputs, strict=False)
    replaces = {new: old for new, old in pairs if arrays([new]) and new.aval == old.aval}
    own = downstream(jaxpr.eqns, (var for var, f in zip(inputs, flags, strict=True) if not f))
    # Prints must keep their order, and a leaf that the trials update apart is not equal for long.
    if jaxpr.effects or any(new in own and old not in own for new, old in replaces.items()):
        return lax.map(lambda trial: function(trial, batch), stacked)

    values = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    values |= zip(data, jax.tree.leaves(batch), strict=True)
    for var, leaf in zip(inputs, jax.tree.leaves(stacked), strict=True):
        values[var] = leaf if var in own else leaf[0]
    phases = _phases(jaxpr, own, downstream(jaxpr.eqns, data), {*replaces.values()})
    for number, equations in enumerate(phases):
        later = {*arrays(jaxpr.outvars), *(var for p in phases[number + 1 :] for var in _read(p))}
        results = [var for equation in equations for var in equation.outvars if var in later]
        given = [var for var in _read(equations) if var in values]
        shared, mapped = ({v: values[v] for v in given if (v in own) == x} for x in (False, True))
        names = jaxpr.debug_info.with_unknown_names()
        part = core.Jaxpr([*shared], [*mapped], results, equations, debug_info=names)
        run = functools.partial(jax.core.eval_jaxpr, part, [*shared.values()])
        if results and number == IN_TURN:
            values |= _in_turn(run, mapped, {var: replaces.get(var) for var in results}, count)
        elif results:
            values |= zip(
                results, (jax.vmap(run) if number else run)(*mapped.values()), strict=True
            )

    def result(atom: Any) -> jax.Array:
        value = atom.val if isinstance(atom, core.Literal) else values[atom]
        is_stacked = isinstance(atom, core.Var) and atom in own
        return value if is_stacked else jnp.broadcast_to(value, (count, *jnp.shape(value)))

    return jax.tree.unflatten(jax.tree.structure(shapes), map(result, jaxpr.outvars))


def _in_turn(run: Callable, inputs: dict, results: dict, count: int) -> dict:
    """As `lax.map`, but a result overwrites the input that it replaces, so no state is copied."""

    def one(i: jax.Array, made: list) -> list:
        now = inputs | {
            old: x for old, x in zip(results.values(), made, strict=True) if old in inputs
        }
        rows = run(*(lax.dynamic_index_in_dim(x, i, keepdims=False) for x in now.values()))
        return [
            lax.dynamic_update_index_in_dim(*pair, i, 0) for pair in zip(made, rows, strict=True)
        ]

    start = [
        inputs[old] if old in inputs else jnp.zeros((count, *new.aval.shape), new.aval.dtype)
        for new, old in results.items()
    ]
    return dict(
        zip(results, lax.fori_loop(np.uint32(0), np.uint32(count), one, start), strict=True)
    )


def _phases(
    jaxpr: core.Jaxpr, own: set[core.Var], of_batch: set[core.Var], state: set[core.Var]
) -> list[Equations]:
    """`own` holds the arrays that differ between trials, and `state` the inputs that it updates."""
    needed, common = upstream(jaxpr.eqns, jaxpr.outvars), of_batch - own
    live = [e for e in jaxpr.eqns if not needed.isdisjoint(e.outvars)]
    each = [e for e in live if not own.isdisjoint(_read([e]))]
    readers = [e for e in each if not common.isdisjoint(_read([e]))]
    # Where the shared array is the largest, reading it once gains more than the wide results cost.
    wide = [
        e for e in readers if _multiplies(e) and max(_read([e]) + e.outvars, key=_size) in common
    ]

    forward = [e for e in wide if of_batch.isdisjoint(own.intersection(_read([e])))]
    before = upstream(each, (var for e in forward for var in e.outvars))
    # A product waits for the end only if nothing that follows from it reads the batch again.
    awaited = upstream(each, _read(readers)) | before
    last = {var for e in wide if awaited.isdisjoint(e.outvars) for var in e.outvars}
    after = downstream(each, last | (own & state) - awaited)  # The latter: the optimizer's state.

    phases: list[Equations] = [[e for e in live if own.isdisjoint(_read([e]))], [], [], []]
    read_in_turn: set[core.Var] = set()
    for equation in reversed(each):
        made, read = equation.outvars, _read([equation])
        # The optimizer also takes what only scales a gradient, so that each is stacked once.
        scales = sum(_size(var) - 1 for var in read) < _size(made[0]) and not _multiplies(equation)
        if not before.isdisjoint(made):
            phases[1].append(equation)
        elif not after.isdisjoint(made) or (scales and read_in_turn.isdisjoint(made)):
            phases[3].append(equation)
        else:
            phases[IN_TURN].append(equation)
            read_in_turn.update(read)
    return [phases[0], *(equations[::-1] for equations in phases[1:])]


def _multiplies(equation: core.JaxprEqn) -> bool:
    """A product, or a plain call that holds one."""
    body = equation.params.get("jaxpr") or equation.params.get("call_jaxpr")
    if body and equation.primitive.name != "scan":
        return any(map(_multiplies, getattr(body, "jaxpr", body).eqns))
    return equation.primitive.name in PRODUCTS


def _read(equations: Equations) -> list[core.Var]:
    return arrays(atom for equation in equations for atom in equation.invars)


def _size(var: Any) -> int:
    return math.prod(var.aval.shape)
