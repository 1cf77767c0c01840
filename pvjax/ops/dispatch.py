"""The choice between an operation's native form and its CPU rewrite."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

_stock = jax.make_user_context(default_value=False)
_platform = jax.make_user_context(default_value=None)


def stock() -> AbstractContextManager[None]:
    """Within this block, every operation is traced as stock Flax would trace it."""
    return _stock(True)


def is_stock() -> bool:
    return _stock.value


def traced_for(platform: str) -> AbstractContextManager[None]:
    """Within this block, operations take their form for `platform`, whatever this machine has."""
    return _platform(platform)


def platform() -> str:
    return _platform.value or jax.default_backend()


def on_one_cpu() -> bool:
    """Several CPU devices take the accelerators' forms.

    The rewrites would exchange data inside loops and calls. XLA's CPU back end does not keep such
    exchanges in order, and then deadlocks.
    """
    return platform() == "cpu" and jax.device_count() == 1


def for_one_core(folded: bool = False) -> dict[str, Any]:
    """Compiler options for a program of which each core runs its own copy.

    By default operations are ordered to run side by side, which keeps twice the memory in use.
    With its weights `folded`, a program stays in the calling thread, unless its loops are split.
    """
    ordered = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
    whole = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if folded else {}
    return ordered | whole if on_one_cpu() else {}


def on_ampere() -> bool:
    """An NVIDIA GPU from Ampere on: older ones have neither bfloat16 nor fused attention."""
    if platform() != "gpu" or "cuda" not in jax.devices()[0].client.platform_version:
        return False
    return float(jax.local_devices()[0].compute_capability) >= 8


def fastest_dtype() -> str:
    return "bfloat16" if platform() == "tpu" or on_ampere() else "float32"


def by_platform(*arrays: Any, cpu: Callable[..., Any], native: Callable[..., Any]) -> Any:
    """Lowering makes the choice, so a program exported for an accelerator holds no rewrite.

    Within `traced_for`, the choice is made, and the other form is not traced.
    """
    if is_stock() or not on_one_cpu():
        return native(*arrays)
    if _platform.value:
        return cpu(*arrays)
    return lax.platform_dependent(*arrays, cpu=cpu, default=native)


def unfused(function: Callable[..., jax.Array], *arrays: Any) -> jax.Array:
    """Compute `function(*arrays)` as a loop of its own.

    XLA would fuse it with its neighbours. A fused reshape brings divisions into the inner loop,
    which ends vectorisation, and a fused producer is computed again for every tap that reads it.
    `lax.optimization_barrier` is gone by the time that JAX 0.10 fuses, but a call remains.
    A call's result also gets memory of its own: a loop that overwrites its input stays scalar.
    """
    return set_xla_metadata(jax.jit(function)(*arrays), inlineable="false")


def unfused_on_cpu(function: Callable[..., jax.Array], *arrays: jax.Array) -> jax.Array:
    return by_platform(*arrays, cpu=functools.partial(unfused, function), native=function)


def moved(move: Callable[..., jax.Array], *arrays: jax.Array) -> jax.Array:
    """`unfused` for a function that only moves values, and likewise for its gradient."""
    back = jax.linear_transpose(move, *map(jax.typeof, arrays))
    parts = [lambda g, i=i: back(g)[i] for i in range(len(arrays))]
    both = jax.custom_vjp(lambda *arrays: unfused(move, *arrays))
    both.defvjp(
        lambda *arrays: (unfused(move, *arrays), None),
        lambda _, g: tuple(unfused(part, g) for part in parts),
    )
    return both(*arrays)
