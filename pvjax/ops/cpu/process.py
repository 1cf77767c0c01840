"""Settings of XLA's CPU back end, and glibc's allocator."""

import ctypes
import functools
import importlib.util
import os
import platform
from collections.abc import Callable
from typing import Any

import jax

M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_MAX = -1, -2, -4
NEVER = -1
QUICK_COMPILE = "xla_cpu_disable_new_fusion_emitters,xla_cpu_disable_loop_unrolling"
LEAN = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
"""By default operations are ordered to run side by side, which keeps more memory in use."""
MOST_FOLDED = 1 << 21
"""The most weights that are compiled in as constants. More would make compiling slow."""

_heap_end: int | None = None
"""Where the main heap ended at the last look, if freed memory is being kept."""


def tune(cores: int) -> None:
    """`--xla_cpu_prefer_vector_width=512` is left off: with it, JAX 0.10 gets arctan wrong."""
    # A CPU program then runs in the thread that calls it, so trials can train side by side.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    _compile_quickly()
    # A CPU device holds a thread while it waits for the others, so a pool without spares can hang.
    if (devices := jax.config.values["jax_num_cpu_devices"]) > 1:
        os.environ.setdefault("PJRT_NPROC", str(max(cores, 2 * devices)))
    keep_freed_memory()


def _compile_quickly() -> None:
    """XLA's older CPU code generator, without unrolling, compiles in less time and memory.

    Only the environment can set these options, and an XLA that lacks one ignores it. A user's own
    options, a file of flags, and an accelerator's compiler are left alone.
    """
    if any(map(importlib.util.find_spec, ("libtpu", "jax_plugins"))):
        return
    flags, option = os.environ.get("XLA_FLAGS", "").strip(), "--xla_backend_extra_options"
    if option not in flags and flags[:1] in "-":
        os.environ["XLA_FLAGS"] = f"{flags} {option}={QUICK_COMPILE}".strip()


def for_one_core(network: Callable, variables: Any, batch: Any) -> Callable:
    """`network(variables, ·)`, as a program of which each core runs its own copy.

    With constant weights, XLA works out the norms' gains and Winograd's kernels once, and the
    program stays in the calling thread unless its loops are split.
    """
    options: Any = dict(LEAN)
    if len(batch) > 1 and sum(x.size for x in jax.tree.leaves(variables)) <= MOST_FOLDED:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        return jax.jit(functools.partial(network, variables)).lower(batch).compile(options)
    return functools.partial(jax.jit(network).lower(variables, batch).compile(options), variables)


def keep_freed_memory() -> None:
    """glibc would hand each step's scratch memory back, and fault it in again page by page.

    Other threads than the main one can keep blocks of up to 64 MB only. One arena for all would
    lift that limit, but compiling leaves it so fragmented that a small step takes twice as long.
    """
    global _heap_end
    if platform.libc_ver()[0] == "glibc":
        for option, value in ((M_MMAP_MAX, 0), (M_TRIM_THRESHOLD, NEVER), (M_TOP_PAD, 2**26)):
            ctypes.CDLL(None).mallopt(option, value)
        _trim_after_compiling()
        _heap_end = _sbrk()(0)


def drop_stranded_memory() -> None:
    """Call it between steps. If the heap has grown, its free pages go back to the system.

    glibc often cannot fit an aligned block into the hole that the same block left. It then takes
    new memory, and would keep a step's scratch memory twice.
    """
    global _heap_end
    if _heap_end and (end := _sbrk()(0)) > _heap_end:
        ctypes.CDLL(None).malloc_trim(0)
        _heap_end = end


@functools.cache
def _sbrk() -> Callable[[int], int]:
    return ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_ssize_t)(("sbrk", ctypes.CDLL(None)))


@functools.cache
def _trim_after_compiling() -> None:
    """What the compiler's threads have freed is of no use to a step, and can be gigabytes."""

    def listener(event: str, duration_secs: float, **kwargs: str | int) -> None:
        if event.endswith("/backend_compile_duration") and duration_secs > 1:
            ctypes.CDLL(None).malloc_trim(0)

    jax.monitoring.register_event_duration_secs_listener(listener)


def with_steady_memory(compiled: Callable[..., Any]) -> Callable[..., Any]:
    """A step that waits for its batch is run by a pool's thread, which keeps no large block."""

    def step(state: Any, *inputs: Any) -> Any:
        result = compiled(state, *jax.block_until_ready(inputs))
        drop_stranded_memory()
        return result

    return step
