"""Process-wide settings for JAX, and checks that this machine can train.

The commands call `configure`. The library never does, so a script that wants the commands' speed
calls it itself.
"""

import contextlib
import functools
import gc
import importlib.util
import logging
import math
import os
import platform
import shutil
import sys
from typing import Any

import jax

from pvjax import console
from pvjax.errors import InputError
from pvjax.ops.cpu import process
from pvjax.storage import cache
from pvjax.storage.files import cache_dir, is_remote

MIN_CACHED_COMPILE_SECONDS = 0.3

_configured = False


def cores() -> int:
    """Return the number of CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def processor() -> str:
    """Return the CPU's name, with its family and model numbers where Linux gives them."""
    facts = {}
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            key, _, value = line.partition(":")
            facts[key.strip()] = value.strip()
    if "model name" not in facts:
        return platform.processor() or platform.machine()
    return f"{facts['model name']} (family {facts.get('cpu family')}, model {facts.get('model')})"


def configure() -> None:
    """Set this process up as the commands do. Call it before JAX first computes anything.

    It tunes XLA's CPU back end and the memory allocator, which about doubles the speed of a sweep
    on a CPU. It also caches compiled programs on disk, unless JAX already has a cache folder.
    """
    global _configured
    process.tune(cores())
    if jax.config.values["jax_compilation_cache_dir"] is None:
        _cache_compiled_programs()
    _keep_xla_out_of_buckets()
    gc.set_threshold(50_000)  # Imports and traces make millions of objects, and little garbage.
    _silence_orbax()
    _configured = True


def suggest_configure() -> None:
    """Say how to get the commands' speed, if a CPU is about to train in an untuned process."""
    if not _configured and jax.default_backend() == "cpu":
        console.say(
            "To train as fast as the command line does on a CPU, start your script or notebook "
            "with `from pvjax import runtime; runtime.configure()`."
        )


def _cache_compiled_programs() -> None:
    """Point JAX's compilation cache at our cache folder, if that folder can be made."""
    with contextlib.suppress(OSError):
        folder = cache.hold(cache_dir() / "compiled")
        folder.mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        # A read-only cache is still read, but no program is slow enough to be written to it.
        min_seconds = MIN_CACHED_COMPILE_SECONDS if os.access(folder, os.W_OK) else math.inf
        jax.config.update("jax_persistent_cache_min_compile_time_secs", min_seconds)


def _keep_xla_out_of_buckets() -> None:
    """Turn off XLA's autotuning cache if JAX's cache is in a bucket, which XLA cannot open."""
    if is_remote(jax.config.values["jax_compilation_cache_dir"]):
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")


@functools.cache
def _silence_orbax() -> None:
    """Hide the tracebacks that all of Orbax's pending reads and writes print when one fails."""
    for name in ("absl", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    report = sys.unraisablehook

    def hook(event: Any) -> None:
        if str(event.exc_value) != "Event loop is closed":
            report(event)

    sys.unraisablehook = hook


def devices() -> str:
    """Describe JAX's devices, as in "8 × TPU v5 lite"."""
    return f"{jax.device_count()} × {jax.devices()[0].device_kind}"


def check_machine() -> None:
    """Refuse a system that cannot train, and point out a GPU that would stay idle."""
    if importlib.util.find_spec("array_record") is None:
        raise InputError(
            "training needs array-record, which has no build for Windows. Install pvjax in WSL 2."
            if sys.platform == "win32"
            else "training needs array-record. Install it with `pip install array-record`."
        )
    chosen = jax.config.values["jax_platforms"]
    if not chosen and jax.default_backend() == "cpu" and shutil.which("nvidia-smi"):
        remedy = "run `make cuda` in a clone, or `pip install 'jax[cuda12]'`"
        if importlib.util.find_spec("jax_plugins"):
            remedy = "check the driver with `nvidia-smi`, and CUDA_VISIBLE_DEVICES"
        console.warn(f"training on the CPU. To use this machine's NVIDIA GPU, {remedy}.")
