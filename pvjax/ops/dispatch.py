"""Decide which platform code is traced for, and choose each operation's form for it.

The choice is made while JAX traces a function, and not when it lowers or runs it. By default the
platform is that of the first local device. `traced_for` names another one, and `stock` turns off
every rewrite. `vmapped_over_trials` says that each trial has kernels of its own. Each of these
contexts is part of the key of JAX's trace cache.
"""

import functools
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar, cast

import jax

from pvjax.ops import cpu
from pvjax.ops.cpu import process

_stock = jax.make_user_context(default_value=False)
_vmapped = jax.make_user_context(default_value=False)
_target = jax.make_user_context(default_value=None)

AMPERE = "8.0"
TRITON_OPTION = "xla_gpu_enable_triton_gemm"
Operation = TypeVar("Operation", bound=Callable[..., Any])


class Target(NamedTuple):
    """The hardware that code is traced for.

    Attributes:
        platform: "cpu", "gpu" or "tpu".
        compute_capability: A GPU's generation, such as "9.0".
    """

    platform: str
    compute_capability: str = AMPERE


def stock() -> AbstractContextManager[None]:
    """Within this block, trace every operation as stock Flax would trace it."""
    return _stock(True)


def is_stock() -> bool:
    """Tell whether the caller is inside a `stock` block."""
    return _stock.value


def vmapped_over_trials() -> AbstractContextManager[None]:
    """Within this block, give operations the form that is fastest under a `vmap` of the weights."""
    return _vmapped(True)


def is_vmapped_on_a_gpu() -> bool:
    """Tell whether the caller is inside `vmapped_over_trials`, for a GPU and outside `stock`."""
    return _vmapped.value and platform() == "gpu" and not is_stock()


def traced_for(where: Any) -> AbstractContextManager[None]:
    """Within this block, give operations their form for `where`, whatever this machine has.

    Args:
        where: A device, or a platform's name. A bare "gpu" means NVIDIA's Ampere or later.
    """
    return _target(_target_of(where))


def _target_of(where: Any) -> Target:
    """Describe a device or a platform's name as a `Target`."""
    name = getattr(where, "platform", where)
    if name in ("gpu", "cuda"):
        return Target("gpu", str(getattr(where, "compute_capability", AMPERE)))
    return Target(name)


def target() -> Target:
    """Return the hardware that code is being traced for."""
    return _target.value or _target_of(jax.local_devices()[0])


def platform() -> str:
    """Return the platform that code is being traced for: "cpu", "gpu" or "tpu"."""
    return target().platform


def _on_one_cpu() -> bool:
    """Tell whether code is traced for a single CPU device, where the rewrites apply.

    Over several CPU devices the rewrites would exchange data inside loops and calls. XLA's CPU
    back end does not keep such exchanges in order, and then deadlocks.
    """
    return platform() == "cpu" and jax.device_count() == 1


def dispatched(plain: Operation) -> Operation:
    """Decorate an operation so that a single CPU runs the function of the same name in `cpu`.

    The rewrites have only first derivatives, in reverse mode. Use `stock` for any others.
    """
    rewrite = getattr(cpu, plain.__name__.lstrip("_"))

    @functools.wraps(plain)
    def operation(*args: Any) -> Any:
        if _on_one_cpu() and not is_stock():
            return rewrite(*args)
        return plain(*args)

    return cast(Operation, operation)


def for_inference(network: Callable, variables: Any, batch: Any) -> Callable:
    """Compile a network for prediction.

    Args:
        network: A function of the variables and a batch.
        variables: Its weights.
        batch: An example that gives the shape of all later batches. A single image gets the stock
            operations, because it would not repay the time that the rewrites take to compile.

    Returns:
        The function `batch -> network(variables, batch)`.
    """
    with _stock(len(batch) == 1 or is_stock()):
        if _on_one_cpu():
            return process.compile_for_one_core(network, variables, batch)
        compiled = jax.jit(network).lower(variables, batch).compile()
        return functools.partial(compiled, variables)


def fastest_dtype() -> str:
    """Return "bfloat16" for a TPU and for NVIDIA's GPUs from Ampere on, and else "float32"."""
    name, capability = target()
    major = capability.partition(".")[0]  # AMD's capabilities, such as "gfx90a", are no numbers.
    is_ampere_or_later = name == "gpu" and major.isdecimal() and int(major) >= 8
    return "bfloat16" if name == "tpu" or is_ampere_or_later else "float32"


def options_for_one_run() -> dict[str, Any]:
    """Return compiler options for a program that runs once, so that optimising would not pay."""
    if platform() == "cpu":
        return {"xla_backend_optimization_level": 0}
    return options_without_tuning()


def options_without_tuning() -> dict[str, Any]:
    """Return options that turn off a GPU compiler's autotuning and its Triton products."""
    if platform() != "gpu":
        return {}
    return {"xla_gpu_autotune_level": 0, TRITON_OPTION: False}


def options_for_a_stack() -> dict[str, Any]:
    """Return compiler options for a step of several trials.

    On a CPU, its memory should stay small. On a GPU, matrix products are left to cuBLAS, because
    tuning Triton's takes longer than most stacks train. A user who has put `TRITON_OPTION` into
    `XLA_FLAGS` keeps that choice.
    """
    if _on_one_cpu():
        return dict(process.LOW_MEMORY_SCHEDULE)
    if platform() == "gpu" and TRITON_OPTION not in os.environ.get("XLA_FLAGS", ""):
        return {TRITON_OPTION: False}
    return {}


def by_platform(*, cpu: Any, accelerator: Any) -> Any:
    """Choose between two sizes or functions that give the same result at different speeds.

    Several CPU devices count as an accelerator.
    """
    return cpu if _on_one_cpu() else accelerator


def as_step(compiled: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `compiled(state, *inputs)` for a training loop. Only a CPU needs anything done."""
    return process.with_steady_memory(compiled) if platform() == "cpu" else compiled
