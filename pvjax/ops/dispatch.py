"""The platform that code is traced for, and all that follows from its being a CPU."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar, cast

import jax

from pvjax.ops import cpu
from pvjax.ops.cpu import process

_stock = jax.make_user_context(default_value=False)
_target = jax.make_user_context(default_value=None)

AMPERE = "8.0"
Operation = TypeVar("Operation", bound=Callable[..., Any])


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


def _on_one_cpu() -> bool:
    """Several CPU devices take the accelerators' forms.

    The rewrites would exchange data inside loops and calls. XLA's CPU back end does not keep such
    exchanges in order, and then deadlocks.
    """
    return platform() == "cpu" and jax.device_count() == 1


def dispatched(plain: Operation) -> Operation:
    """`plain`, or on one CPU its namesake in `cpu`, which has first derivatives in reverse mode."""
    rewrite = getattr(cpu, plain.__name__.lstrip("_"))

    @functools.wraps(plain)
    def operation(*args: Any) -> Any:
        return (rewrite if _on_one_cpu() and not is_stock() else plain)(*args)

    return cast(Operation, operation)


def for_inference(network: Callable, variables: Any, batch: Any) -> Callable:
    """`network(variables, ·)` for batches like this one. A lone image would not repay a rewrite."""
    with _stock(len(batch) == 1 or is_stock()):
        if _on_one_cpu():
            return process.for_one_core(network, variables, batch)
        return functools.partial(jax.jit(network).lower(variables, batch).compile(), variables)


def fastest_dtype() -> str:
    """TPUs have bfloat16, and NVIDIA's GPUs from Ampere on. AMD's capabilities are no numbers."""
    name, capability = target()
    major = capability.partition(".")[0]
    ampere = name == "gpu" and major.isdecimal() and int(major) >= 8
    return "bfloat16" if name == "tpu" or ampere else "float32"


def options_for_one_run() -> dict[str, Any]:
    """Compiler options for a program that runs once, so that optimising it would not pay."""
    return {"xla_backend_optimization_level": 0} if platform() == "cpu" else {}


def options_for_a_stack() -> dict[str, Any]:
    return dict(process.LEAN) if _on_one_cpu() else {}


def by_platform(*, cpu: Any, accelerator: Any) -> Any:
    """One of two sizes or functions that give the same result, each faster on its platform."""
    return cpu if _on_one_cpu() else accelerator


def as_step(compiled: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `compiled(state, *inputs)` for a training loop. Only a CPU needs anything done."""
    return process.with_steady_memory(compiled) if platform() == "cpu" else compiled
