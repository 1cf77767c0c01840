"""Settings of XLA's CPU back end and of glibc's allocator that make a CPU train faster.

`tune` changes the whole process, so only `runtime.configure` calls it. The other functions affect
one compiled program, or do nothing until `tune` has run.
"""

import ctypes
import functools
import importlib.util
import os
import platform
from collections.abc import Callable
from typing import Any

import jax
from jax._src.config import embedded_constants_max_bytes

# The numbers of `mallopt`'s parameters, from glibc's malloc.h.
M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_MAX = -1, -2, -4
NEVER_TRIM = -1
HEAP_GROWTH_BYTES = 2**26

QUICK_COMPILE = "xla_cpu_disable_new_fusion_emitters,xla_cpu_disable_loop_unrolling"
"""XLA's older code generator, without unrolling, compiles in less time and memory."""

WIDE_VECTORS = "--xla_cpu_prefer_vector_width=512"
"""This is safe only with `QUICK_COMPILE`: JAX 0.10's newer generator then gets arctan wrong."""

LOW_MEMORY_SCHEDULE = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
"""By default XLA orders operations to run side by side, which keeps more memory in use."""

MAX_CONSTANT_WEIGHTS = 1 << 21
"""The most weights that are compiled in as constants. More would make compiling slow."""

_heap_end: int | None = None
"""Where the main heap ended when it was last checked, or None unless freed memory is kept."""


def tune(cores: int) -> None:
    """Tune this process for training on a CPU. Call it before JAX first computes.

    Args:
        cores: The number of CPU cores that the process may use.
    """
    # A CPU program then runs in the thread that calls it, so trials can train side by side.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    _add_compiler_flags()

    # A CPU device holds a thread while it waits for the others, so a pool without spares can hang.
    devices = jax.config.values["jax_num_cpu_devices"]
    if devices > 1:
        os.environ.setdefault("PJRT_NPROC", str(max(cores, 2 * devices)))
    keep_freed_memory()


def _add_compiler_flags() -> None:
    """Add `QUICK_COMPILE` and `WIDE_VECTORS` to `XLA_FLAGS`.

    Only the environment can set the first, and an XLA that lacks one of its options ignores it.
    Nothing is added if the user gives such options or a file of flags, or if an accelerator's
    compiler is installed.
    """
    if importlib.util.find_spec("libtpu") or importlib.util.find_spec("jax_plugins"):
        return
    flags = os.environ.get("XLA_FLAGS", "").strip()
    option = "--xla_backend_extra_options"
    names_a_file = bool(flags) and not flags.startswith("-")
    if option not in flags and not names_a_file:
        # The last of a repeated flag counts, so the user's come after ours.
        os.environ["XLA_FLAGS"] = f"{option}={QUICK_COMPILE} {WIDE_VECTORS} {flags}".strip()


def compile_for_one_core(network: Callable, variables: Any, batch: Any) -> Callable:
    """Compile a network for inference, as a program that each core can run on its own batch.

    A small network gets its weights as constants. XLA then computes the norms' gains and
    Winograd's kernels once, and the program stays in the thread that calls it.

    Args:
        network: A function of the variables and a batch.
        variables: Its weights.
        batch: An example that gives the shape of all later batches.

    Returns:
        The function `batch -> network(variables, batch)`.
    """
    options: Any = dict(LOW_MEMORY_SCHEDULE)
    weights = jax.tree.leaves(variables)
    if len(batch) == 1 or sum(array.size for array in weights) > MAX_CONSTANT_WEIGHTS:
        compiled = jax.jit(network).lower(variables, batch).compile(options)
        return functools.partial(compiled, variables)

    options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    # Newer versions of JAX would turn every constant over 1 kB back into an argument.
    with embedded_constants_max_bytes(2**31 - 1):
        return jax.jit(functools.partial(network, variables)).lower(batch).compile(options)


def keep_freed_memory() -> None:
    """Stop glibc from returning each step's scratch memory, only to fault it in again.

    Threads other than the main one can keep blocks of up to 64 MB only. One arena for all would
    lift that limit, but compiling leaves it so fragmented that a small step takes twice as long.
    """
    global _heap_end
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(M_MMAP_MAX, 0)
    libc.mallopt(M_TRIM_THRESHOLD, NEVER_TRIM)
    libc.mallopt(M_TOP_PAD, HEAP_GROWTH_BYTES)
    _trim_after_compiling()
    _heap_end = _sbrk()(0)


def drop_stranded_memory() -> None:
    """Return the heap's free pages to the system if it has grown. Call it between steps.

    glibc often cannot fit an aligned block into the hole that the same block left. It then takes
    new memory, and would keep a step's scratch memory twice.
    """
    global _heap_end
    if _heap_end is None:
        return
    end = _sbrk()(0)
    if end > _heap_end:
        ctypes.CDLL(None).malloc_trim(0)
        _heap_end = end


@functools.cache
def _sbrk() -> Callable[[int], int]:
    """Return C's `sbrk`, which gives the end of the main heap when it is called with 0."""
    return ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_ssize_t)(("sbrk", ctypes.CDLL(None)))


@functools.cache
def _trim_after_compiling() -> None:
    """Return what the compiler frees to the system. It can be gigabytes, and no step reuses it."""

    def listener(event: str, duration_secs: float, **kwargs: str | int) -> None:
        if event.endswith("/backend_compile_duration") and duration_secs > 1:
            ctypes.CDLL(None).malloc_trim(0)

    jax.monitoring.register_event_duration_secs_listener(listener)


def with_steady_memory(compiled: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap the step `compiled(state, *inputs)` so that it reuses its scratch memory.

    The wrapper waits for the inputs first. XLA would otherwise hand the step to a thread of its
    pool, which cannot keep a large block of memory.
    """

    def step(state: Any, *inputs: Any) -> Any:
        result = compiled(state, *jax.block_until_ready(inputs))
        drop_stranded_memory()
        return result

    return step
