"""The choice between an operation's native form and its CPU rewrite."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

_stock = jax.make_user_context(default_value=False)


def stock() -> AbstractContextManager[None]:
    """Within this block, every operation is traced as stock Flax would trace it."""
    return _stock(True)


def is_stock() -> bool:
    return _stock.value


def by_platform(*arrays: Any, cpu: Callable[..., Any], native: Callable[..., Any]) -> Any:
    """Lowering makes the choice, so a program exported for an accelerator holds no rewrite."""
    if is_stock() or jax.default_backend() != "cpu":
        return native(*arrays)
    return lax.platform_dependent(*arrays, cpu=cpu, default=native)


def unfused(function: Callable[..., jax.Array], *arrays: Any) -> jax.Array:
    """Compute `function(*arrays)` as a loop of its own.

    XLA would fuse it with its neighbours. A fused reshape brings divisions into the inner loop,
    which ends vectorisation, and a fused producer is computed again for every tap that reads it.
    `lax.optimization_barrier` is gone by the time that JAX 0.10 fuses, but a call remains.
    """
    return set_xla_metadata(jax.jit(function)(*arrays), inlineable="false")
