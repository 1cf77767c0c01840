"""Process-wide settings for JAX. The commands call `configure`, and the library never does."""

import contextlib
import ctypes
import functools
import gc
import importlib.util
import logging
import os
import platform
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from pvjax.errors import InputError
from pvjax.storage import cache
from pvjax.storage.files import cache_dir

M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_MAX = -1, -2, -4
NEVER = -1
QUICK_COMPILE = "xla_cpu_disable_new_fusion_emitters,xla_cpu_disable_loop_unrolling"

_heap_end: int | None = None
"""Where the main heap ended at the last look, if freed memory is being kept."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def processor() -> str:
    """The CPU's name, with its model number where the name says little."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        facts = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
        if "model name" in facts:
            numbers = f"family {facts.get('cpu family')}, model {facts.get('model')}"
            return f"{facts['model name']} ({numbers})"
    return platform.processor() or platform.machine()


def configure() -> None:
    """Cache compiled programs on disk, unless the user already does, and tune the CPU back end.

    `--xla_cpu_prefer_vector_width=512` is left off: with it, JAX 0.10 gets arctan wrong.
    """
    # A CPU program then runs in the thread that calls it, so trials can train side by side.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    _compile_quickly()
    # A CPU device holds a thread while it waits for the others, so a pool without spares can hang.
    if (devices := jax.config.values["jax_num_cpu_devices"]) > 1:
        os.environ.setdefault("PJRT_NPROC", str(max(cores(), 2 * devices)))
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError):
            (folder := cache.hold(cache_dir() / "compiled")).mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
    gc.set_threshold(50_000)  # Imports and traces make millions of objects, and little garbage.
    keep_freed_memory()
    _hush_orbax()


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


@functools.cache
def _hush_orbax() -> None:
    """When one read or write fails, each of the others in flight prints a traceback of its own."""
    for name in ("absl", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    report = sys.unraisablehook

    def hook(event: Any) -> None:
        if str(event.exc_value) != "Event loop is closed":
            report(event)

    sys.unraisablehook = hook


@contextlib.contextmanager
def programs_kept_in(folder: str) -> Iterator[None]:
    """In place of the folder that `configure` chose, but not of one that the user did."""
    before = jax.config.values["jax_compilation_cache_dir"]
    ours = before in (None, str(cache_dir() / "compiled"))

    def switch(folder: str | None) -> None:
        jax.config.update("jax_compilation_cache_dir", folder)
        compilation_cache.reset_cache()

    switch(folder if ours else before)
    try:
        yield
    finally:
        switch(before)


def require_platform() -> None:
    """JAX passes over a GPU that `JAX_PLATFORMS` names first and that it cannot see."""
    wanted = (jax.config.values["jax_platforms"] or "cpu").partition(",")[0]
    try:
        reason = "JAX sees only the CPU" if wanted != "cpu" == jax.default_backend() else None
    except (RuntimeError, AssertionError) as error:
        reason = str(error).partition("\n")[0] or "JAX sees no device"
    if reason:
        raise InputError(
            f"JAX_PLATFORMS asks for {wanted}, which this machine does not offer ({reason}). "
            "Check the driver, and that pvjax has its `cuda` or `tpu` extra."
        )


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


def join_cluster(address: str) -> None:
    """Join the other hosts. Only `auto` lets JAX ask the cloud or the scheduler where they are."""
    jax.config.update("jax_enable_preemption_service", False)  # We handle SIGTERM ourselves.
    if address == "auto":
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise InputError(
                f"--distributed found no cluster ({error}). Give HOST:PORT,COUNT,INDEX."
            ) from None
        return
    coordinator, *numbers = address.split(",")
    if len(numbers) != 2 or not all(map(str.isdecimal, numbers)) or ":" not in coordinator:
        raise InputError(f"--distributed {address} is not valid. Give HOST:PORT,COUNT,INDEX.")
    count, index = map(int, numbers)
    if index >= count:
        raise InputError(f"--distributed {address}: INDEX counts from 0, so keep it under {count}.")
    jax.distributed.initialize(coordinator, count, index, cluster_detection_method="deactivate")
