"""Which arrays of a trace depend on which."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

from jax.extend.core import JaxprEqn, Var


def arrays(atoms: Iterable[Any]) -> list[Var]:
    """Without the literals, and each once."""
    return list(dict.fromkeys(atom for atom in atoms if isinstance(atom, Var)))


def downstream(equations: Sequence[JaxprEqn], sources: Iterable[Var]) -> set[Var]:
    reached = set(sources)
    for equation in equations:
        if not reached.isdisjoint(arrays(equation.invars)):
            reached.update(equation.outvars)
    return reached


def upstream(
    equations: Sequence[JaxprEqn], results: Iterable[Any], given: Collection[Var] = ()
) -> set[Var]:
    """What the results are computed from, looking no further back than what is `given`."""
    reached = set(arrays(results))
    for equation in reversed(equations):
        if any(var in reached and var not in given for var in equation.outvars):
            reached.update(arrays(equation.invars))
    return reached
