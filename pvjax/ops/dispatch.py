"""The choice between an operation's native form and its CPU rewrite."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from pvjax.ops.cpu import process

_stock = jax.make_user_context(default_value=False)
_target = jax.make_user_context(default_value=None)

AMPERE = "8.0"


class Target(NamedTuple):
    platform: str
    compute_capability: str = AMPERE


def stock() -> AbstractContextManager[None]:
    """Within this block, every operation is traced as stock Flax would trace it."""
    return _stock(True)


def is_stock() -> bool:
    return _stock.value


def traced_for(where: Any) -> AbstractContextManager[None]:
    """Within this block, operations take their form for `where`, whatever this machine has.

    It is a device or a platform's name. A bare "gpu" is NVIDIA's Ampere or later.
    """
    return _target(_described(where))


def _described(where: Any) -> Target:
    name = getattr(where, "platform", where)
    if name in ("gpu", "cuda"):
        return Target("gpu", str(getattr(where, "compute_capability", AMPERE)))
    return Target(name)


def target() -> Target:
    return _target.value or _described(jax.local_devices()[0])


def platform() -> str:
    return target().platform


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


def fastest_dtype() -> str:
    """TPUs have bfloat16, and NVIDIA's GPUs from Ampere on. AMD's capabilities are no numbers."""
    name, capability = target()
    major = capability.partition(".")[0]
    ampere = name == "gpu" and major.isdecimal() and int(major) >= 8
    return "bfloat16" if name == "tpu" or ampere else "float32"


def options_for_one_run() -> dict[str, Any]:
    """Compiler options for a program that runs once, so that optimising it would not pay."""
    return {"xla_backend_optimization_level": 0} if platform() == "cpu" else {}


def chunk_size(most: int) -> int:
    """The images that a large network takes at a time. One alone keeps a CPU busy."""
    return 1 if platform() == "cpu" else most


def as_step(compiled: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `compiled(state, *inputs)` for a training loop. Only a CPU needs anything done."""
    return process.with_steady_memory(compiled) if platform() == "cpu" else compiled


def by_platform(*arrays: Any, cpu: Callable[..., Any], native: Callable[..., Any]) -> Any:
    """Lowering makes the choice, so a program exported for an accelerator holds no rewrite.

    Within `traced_for`, the choice is made, and the other form is not traced.
    """
    if is_stock() or not on_one_cpu():
        return native(*arrays)
    if _target.value:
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
