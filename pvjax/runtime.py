"""Process-wide settings for JAX. The commands call `configure`, and the library never does."""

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
from collections.abc import Iterator
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from pvjax import console
from pvjax.errors import InputError
from pvjax.ops.cpu import process
from pvjax.storage import cache
from pvjax.storage.files import cache_dir, is_remote

LEAST_ADDRESS_SPACE = 3.5e9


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
    """Cache compiled programs on disk, unless the user already does, and tune the CPU back end."""
    process.tune(cores())
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError):
            (folder := cache.hold(cache_dir() / "compiled")).mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            worth_storing = 0.3 if os.access(folder, os.W_OK) else math.inf
            jax.config.update("jax_persistent_cache_min_compile_time_secs", worth_storing)
    _keep_xla_out_of_buckets()
    gc.set_threshold(50_000)  # Imports and traces make millions of objects, and little garbage.
    _hush_orbax()


def _keep_xla_out_of_buckets() -> None:
    """JAX puts XLA's GPU autotuning cache beside its own, but XLA can open only local paths."""
    if is_remote(jax.config.values["jax_compilation_cache_dir"]):
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")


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
        _keep_xla_out_of_buckets()
        compilation_cache.reset_cache()

    switch(folder if ours else before)
    try:
        yield
    finally:
        switch(before)


def devices() -> str:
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


def require_address_space() -> None:
    """JAX's threads reserve far more than they use. Refused that, they crash or hang."""
    if sys.platform == "linux":
        import resource

        if 0 <= (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) < LEAST_ADDRESS_SPACE:
            raise InputError(
                f"`ulimit -v` allows {limit / 1e9:.1f} GB of virtual memory, and even a tiny model "
                f"needs {LEAST_ADDRESS_SPACE / 1e9:.1f}. Run `ulimit -v unlimited` first."
            )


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
