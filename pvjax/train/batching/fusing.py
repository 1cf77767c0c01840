"""Loop over trials that read one batch, and do the work that they have in common only once.

`vmap` would share that work too, but it turns the other convolutions into grouped ones, which are
slow on a CPU. So the function's trace is cut into four phases, and each runs in the way that suits
it. Take this step, in which `x` is the batch and every trial has its own `w1` and `w2`:

    h = normalise(x)                 once: it depends on no trial
    a = h @ w1                       before the loop: one wide product for all trials
    loss = f(a, w2), and its
      gradients da and dw2           in the loop: trial by trial
    dw1 = h.T @ da                   after the loop: another wide product,
    w1 -= dw1; w2 -= dw2               and the optimizer, for all trials together

With a frozen backbone, `h` is by far the largest array, and is now read twice in all instead of
twice per trial. This is what makes a sweep over cached features fast on a CPU.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.extend.core import JaxprEqn, Var

from pvjax.train.dataflow import arrays, downstream, upstream

PRODUCTS = ("dot_general", "conv_general_dilated")


@dataclass(frozen=True)
class _Phases:
    """The equations of a trace, divided as the module's docstring shows."""

    once: list[JaxprEqn]
    before_loop: list[JaxprEqn]
    in_loop: list[JaxprEqn]
    after_loop: list[JaxprEqn]


def fused(function: Callable, trials: Any, batch: Any, is_shared: Any) -> Any:
    """Compute `function(trial, batch)` for each trial.

    Args:
        function: A pure function of one trial. Results that update the trial should come first,
            in the order of its leaves, so that they can be written in place.
        trials: A tree whose leaves have a leading axis of trials.
        batch: The input that all trials read.
        is_shared: A tree like `trials` with a bool for each leaf: whether all trials have the
            same value there.

    Returns:
        The function's results, each with a leading axis of trials.
    """
    leaves = jax.tree.leaves(trials)
    count = len(leaves[0])
    first_trial = jax.tree.map(lambda x: x[0], trials)
    closed, result_shapes = jax.make_jaxpr(function, return_shape=True)(first_trial, batch)
    jaxpr = closed.jaxpr
    trial_inputs, batch_inputs = jaxpr.invars[: len(leaves)], jaxpr.invars[len(leaves) :]

    # Find the arrays that differ between trials, and the input that each result replaces.
    flags = zip(trial_inputs, jax.tree.leaves(is_shared), strict=True)
    per_trial = downstream(jaxpr.eqns, [var for var, shared in flags if not shared])
    replaced_input: dict[Var, Var] = {}
    for new, old in zip(jaxpr.outvars, trial_inputs, strict=False):
        if isinstance(new, Var) and new.aval == old.aval:
            replaced_input[new] = old

    # Prints must keep their order, and a shared leaf that trials update apart is not shared for
    # long. Both are rare, and get a plain loop.
    drifts = any(new in per_trial and old not in per_trial for new, old in replaced_input.items())
    if jaxpr.effects or drifts:
        return lax.map(lambda trial: function(trial, batch), trials)

    # `values` holds each array computed so far. Those in `per_trial` have an axis of trials.
    values = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    values |= zip(batch_inputs, jax.tree.leaves(batch), strict=True)
    for var, leaf in zip(trial_inputs, leaves, strict=True):
        values[var] = leaf if var in per_trial else leaf[0]

    from_batch = downstream(jaxpr.eqns, batch_inputs)
    phases = _cut_into_phases(jaxpr, per_trial, from_batch, set(replaced_input.values()))
    order = [phases.once, phases.before_loop, phases.in_loop, phases.after_loop]
    for position, equations in enumerate(order):
        needed_later = set(arrays(jaxpr.outvars))
        for later_equations in order[position + 1 :]:
            needed_later.update(_operands(later_equations))
        outputs = [var for var in _results(equations) if var in needed_later]
        if not outputs:
            continue

        # Make the phase a function of its per-trial inputs, with the shared ones as constants.
        inputs = [var for var in _operands(equations) if var in values]
        shared = {var: values[var] for var in inputs if var not in per_trial}
        stacked = {var: values[var] for var in inputs if var in per_trial}
        names = jaxpr.debug_info.with_unknown_names()
        phase = core.Jaxpr(list(shared), list(stacked), outputs, equations, debug_info=names)
        run = functools.partial(jax.core.eval_jaxpr, phase, list(shared.values()))

        if equations is phases.once:
            results = run()
        elif equations is phases.in_loop:
            replaced = {var: replaced_input.get(var) for var in outputs}
            results = _loop_in_place(run, stacked, replaced, count)
        else:
            results = jax.vmap(run)(*stacked.values())
        values |= zip(outputs, results, strict=True)

    def with_trial_axis(atom: Any) -> jax.Array:
        if isinstance(atom, Var) and atom in per_trial:
            return values[atom]
        value = values[atom] if isinstance(atom, Var) else atom.val
        return jnp.broadcast_to(value, (count, *jnp.shape(value)))

    structure = jax.tree.structure(result_shapes)
    return jax.tree.unflatten(structure, map(with_trial_axis, jaxpr.outvars))


def _loop_in_place(
    run: Callable, inputs: dict[Var, jax.Array], replaced: dict[Any, Any], count: int
) -> list[jax.Array]:
    """Act as `lax.map`, but write each output over the input that `replaced` names for it."""

    def one_trial(index: jax.Array, outputs: list[jax.Array]) -> list[jax.Array]:
        current = dict(inputs)
        for old, output in zip(replaced.values(), outputs, strict=True):
            if old in inputs:
                current[old] = output
        slices = [lax.dynamic_index_in_dim(x, index, keepdims=False) for x in current.values()]
        results = run(*slices)
        pairs = zip(outputs, results, strict=True)
        return [lax.dynamic_update_index_in_dim(output, x, index, 0) for output, x in pairs]

    start = []
    for new, old in replaced.items():
        blank = jnp.zeros((count, *new.aval.shape), new.aval.dtype)
        start.append(inputs.get(old, blank))
    # An unsigned index spares each slice its check for negative values.
    return lax.fori_loop(np.uint32(0), np.uint32(count), one_trial, start)


def _cut_into_phases(
    jaxpr: core.Jaxpr, per_trial: set[Var], from_batch: set[Var], updated: set[Var]
) -> _Phases:
    """Give each live equation its phase. `updated` holds the inputs that the function replaces."""
    needed = upstream(jaxpr.eqns, jaxpr.outvars)
    once, of_trials = [], []
    for equation in jaxpr.eqns:
        if needed.isdisjoint(equation.outvars):
            continue
        if _reads(equation, per_trial):
            of_trials.append(equation)
        else:
            once.append(equation)

    # A product is made wide if its largest array is shared data. Reading that array once then
    # gains more than the wide result costs.
    shared_data = from_batch - per_trial
    data_readers = [equation for equation in of_trials if _reads(equation, shared_data)]
    wide = []
    for equation in data_readers:
        largest = max(_operands([equation]) + equation.outvars, key=_size)
        if _is_product(equation) and largest in shared_data:
            wide.append(equation)

    # Those of shared data and plain weights go before the loop, with all that they need.
    activations = per_trial & from_batch
    forward = [equation for equation in wide if not _reads(equation, activations)]
    before_loop = upstream(of_trials, _results(forward))

    # The others go after it, unless something that follows from them reads the data again. So
    # does the optimizer, which is known by reading state that the network does not.
    needed_by_network = upstream(of_trials, _operands(data_readers)) | before_loop
    backward = [equation for equation in wide if needed_by_network.isdisjoint(equation.outvars)]
    optimizer_state = (per_trial & updated) - needed_by_network
    after_loop = downstream(of_trials, {*_results(backward), *optimizer_state})

    # Go backwards, so that each equation knows whether the loop reads its result.
    phases = _Phases(once, [], [], [])
    read_in_loop: set[Var] = set()
    for equation in reversed(of_trials):
        results = equation.outvars
        scales_a_gradient = _only_scales(equation) and read_in_loop.isdisjoint(results)
        if not before_loop.isdisjoint(results):
            phases.before_loop.append(equation)
        elif not after_loop.isdisjoint(results) or scales_a_gradient:
            phases.after_loop.append(equation)
        else:
            phases.in_loop.append(equation)
            read_in_loop.update(_operands([equation]))
    for equations in (phases.before_loop, phases.in_loop, phases.after_loop):
        equations.reverse()
    return phases


def _only_scales(equation: JaxprEqn) -> bool:
    """Tell whether an equation reads no more than one array of its result's size, and scalars.

    Leaving such work to the optimizer's phase means that each gradient leaves the loop only once.
    """
    read = sum(_size(var) - 1 for var in _operands([equation]))
    return read < _size(equation.outvars[0]) and not _is_product(equation)


def _is_product(equation: JaxprEqn) -> bool:
    """Tell whether an equation is a matrix product or a convolution, or a call that holds one."""
    body = equation.params.get("jaxpr") or equation.params.get("call_jaxpr")
    if body and equation.primitive.name != "scan":
        return any(map(_is_product, getattr(body, "jaxpr", body).eqns))
    return equation.primitive.name in PRODUCTS


def _reads(equation: JaxprEqn, variables: set[Var]) -> bool:
    return not variables.isdisjoint(arrays(equation.invars))


def _operands(equations: list[JaxprEqn]) -> list[Var]:
    return arrays(atom for equation in equations for atom in equation.invars)


def _results(equations: list[JaxprEqn]) -> list[Var]:
    return [var for equation in equations for var in equation.outvars]


def _size(var: Any) -> int:
    return math.prod(var.aval.shape)
