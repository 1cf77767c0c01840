"""Find out which arrays of a JAX trace depend on which.

For the trace `c = sin(a); d = c * b; e = cos(b)`, the arrays downstream of `a` are {a, c, d}, and
those upstream of `e` are {e, b}.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

from jax.extend.core import JaxprEqn, Var


def arrays(atoms: Iterable[Any]) -> list[Var]:
    """Return the variables among an equation's operands, each once, without the literals."""
    return list(dict.fromkeys(atom for atom in atoms if isinstance(atom, Var)))


def downstream(equations: Sequence[JaxprEqn], sources: Iterable[Var]) -> set[Var]:
    """Find every array that is computed from any of the sources.

    Args:
        equations: The equations of a trace, in their order.
        sources: The arrays to start from.

    Returns:
        The sources, and all that depends on them.
    """
    reached = set(sources)
    for equation in equations:
        if not reached.isdisjoint(arrays(equation.invars)):
            reached.update(equation.outvars)
    return reached


def upstream(
    equations: Sequence[JaxprEqn], results: Iterable[Any], given: Collection[Var] = ()
) -> set[Var]:
    """Find every array that the results are computed from.

    Args:
        equations: The equations of a trace, in their order.
        results: The arrays to start from. Literals among them are passed over.
        given: Arrays that count as known, so that the search does not go on behind them.

    Returns:
        The results, and all that they depend on.
    """
    reached = set(arrays(results))
    for equation in reversed(equations):
        if any(var in reached and var not in given for var in equation.outvars):
            reached.update(arrays(equation.invars))
    return reached
