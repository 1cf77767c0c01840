"""Set a process up as one host of a batch job, and refuse jobs that would hang or crawl.

A launch calls `join` if it has `--distributed`, and then `check_job`. Both must come before JAX
compiles anything. Nothing here has run on a GPU, a TPU or a real cluster: it follows from JAX's
sources, and is tested with mocks and with CPU processes on one machine.
"""

import contextlib
import math
import os
import sys
from collections.abc import Iterator

import jax
from jax.experimental.compilation_cache import compilation_cache

from pvjax import console, runtime
from pvjax.errors import InputError
from pvjax.storage.files import cache_dir, is_remote

MIN_ADDRESS_SPACE = 3.5e9
"""The bytes of virtual memory that JAX's threads reserve, even for a tiny model."""


def join(address: str) -> None:
    """Connect this process to the other hosts of a distributed run.

    Args:
        address: `HOST:PORT,COUNT,INDEX`, or `auto`. Only `auto` lets JAX ask the scheduler or the
            cloud's metadata server where the other hosts are.

    Raises:
        InputError: The address is not valid, or `auto` found no cluster.
    """
    jax.config.update("jax_enable_preemption_service", False)  # We handle SIGTERM ourselves.
    if address != "auto":
        _join_at(address)
    elif "SLURM_STEP_NODELIST" in os.environ:  # Only a task that srun started has this variable.
        jax.distributed.initialize(cluster_detection_method="slurm", local_device_ids=_slurm_gpus())
    else:
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise InputError(
                f"--distributed found no cluster ({error}). Give HOST:PORT,COUNT,INDEX, or, under "
                "Slurm, start the command with srun."
            ) from None


def _join_at(address: str) -> None:
    """Join the run that `HOST:PORT,COUNT,INDEX` describes, without looking for a cluster."""
    coordinator, *numbers = address.split(",")
    if len(numbers) != 2 or not all(map(str.isdecimal, numbers)) or ":" not in coordinator:
        raise InputError(f"--distributed {address} is not valid. Give HOST:PORT,COUNT,INDEX.")
    count, index = map(int, numbers)
    if index >= count:
        raise InputError(f"--distributed {address}: INDEX counts from 0, so keep it under {count}.")
    jax.distributed.initialize(coordinator, count, index, cluster_detection_method="deactivate")


def _slurm_gpus() -> list[int] | None:
    """Choose this Slurm task's GPUs, by their positions among those that it can see.

    Left to itself, JAX gives the task with local index i the GPU i alone. With one task per node
    that leaves all other GPUs idle, and under `--gpus-per-task` GPU i may not exist.

    Returns:
        An equal fraction of the node's GPUs, or all visible ones if Slurm has already divided
        them. None leaves the choice to JAX: there is no GPU, or the user has chosen.
    """
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if not visible or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    gpus = len(visible.split(","))
    nodes = int(os.environ["SLURM_STEP_NUM_NODES"])
    tasks_per_node = math.ceil(int(os.environ["SLURM_NTASKS"]) / nodes)

    is_divided = "SLURM_GPUS_PER_TASK" in os.environ or gpus < tasks_per_node
    if is_divided:
        return list(range(gpus))
    if gpus % tasks_per_node:
        raise InputError(
            f"the {gpus} GPUs of a node cannot be divided equally among its {tasks_per_node} "
            "tasks. Give srun --ntasks-per-node=1."
        )
    gpus_per_task = gpus // tasks_per_node
    first = int(os.environ["SLURM_LOCALID"]) * gpus_per_task
    return list(range(first, first + gpus_per_task))


def check_job() -> None:
    """Start JAX's back end, and make sure that this job can train as it was meant to.

    Raises:
        InputError: Virtual memory is limited too tightly, the platform that `JAX_PLATFORMS` names
            is missing, or this is one of several hosts that have not joined each other.
    """
    _require_address_space()
    _require_joined_tpu_workers()
    _require_platform()
    require_joined_hosts()
    _avoid_unshared_compilation_cache()
    _warn_of_few_slurm_cpus()


def require_joined_hosts() -> None:
    """Raise an `InputError` if JAX sees other hosts that this process has not joined.

    The hosts of a TPU slice find each other's chips by themselves. But without a coordinator they
    cannot agree on anything, and Orbax would fail at the first checkpoint.
    """
    if jax.process_count() > 1 and not jax.distributed.is_initialized():
        raise _not_joined(jax.process_count())


def _require_joined_tpu_workers() -> None:
    """Apply `require_joined_hosts` before the back end starts, as that waits for all hosts.

    This works where the environment lists a slice's hosts, as it does on GKE.
    """
    hosts = len(os.environ.get("TPU_WORKER_HOSTNAMES", "").split(","))
    uses_tpu = "tpu" in (jax.config.values["jax_platforms"] or "tpu")
    bounds = os.environ.get("TPU_PROCESS_BOUNDS") or os.environ.get("TPU_HOST_BOUNDS")
    works_alone = bounds == "1,1,1"
    if hosts > 1 and uses_tpu and not works_alone and not jax.distributed.is_initialized():
        raise _not_joined(hosts)


def _not_joined(hosts: int) -> InputError:
    """Return the error for a launch on one of several hosts that lacks `--distributed`."""
    return InputError(
        f"this machine is one of {hosts} hosts of a slice. Run the same command on every host, "
        "with --distributed. In Python, call jax.distributed.initialize() first."
    )


def _require_address_space() -> None:
    """Refuse a `ulimit -v` that is so low that JAX's threads would crash or hang."""
    if sys.platform != "linux":
        return
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if 0 <= limit < MIN_ADDRESS_SPACE:
        raise InputError(
            f"`ulimit -v` allows {limit / 1e9:.1f} GB of virtual memory, and even a tiny model "
            f"needs {MIN_ADDRESS_SPACE / 1e9:.1f}. Run `ulimit -v unlimited` first."
        )


def _require_platform() -> None:
    """Refuse to fall back to the CPU, as JAX would, when `JAX_PLATFORMS` names another first."""
    wanted = (jax.config.values["jax_platforms"] or "cpu").partition(",")[0]
    try:
        fell_back = jax.default_backend() == "cpu" and wanted != "cpu"
        reason = "JAX sees only the CPU" if fell_back else None
    except (RuntimeError, AssertionError) as error:
        reason = str(error).partition("\n")[0] or "JAX sees no device"
    if reason:
        raise InputError(
            f"JAX_PLATFORMS asks for {wanted}, which this machine does not offer ({reason}). "
            "Check the driver, and that pvjax has its `cuda` or `tpu` extra."
        )


def _avoid_unshared_compilation_cache() -> None:
    """Turn our compilation cache off if the job has GPUs on several hosts.

    Only process 0 writes that cache, and XLA divides the autotuning of a GPU program among all
    processes. So if process 0 finds a program in its cache and another does not, that other one
    waits for autotuning results that never come.
    """
    if jax.process_count() == 1 or jax.default_backend() != "gpu":
        return
    if _cache_folder_is_our_choice():
        jax.config.update("jax_enable_compilation_cache", False)
        compilation_cache.reset_cache()
    elif jax.process_index() == 0 and jax.config.values["jax_enable_compilation_cache"]:
        console.warn(
            "all hosts must share the folder in JAX_COMPILATION_CACHE_DIR, or the next launch "
            "can hang while it compiles. If they do not, unset that variable."
        )


def _warn_of_few_slurm_cpus() -> None:
    """Point out a Slurm task that has only the one core that Slurm gives by default."""
    asked_for_cpus = {"SLURM_CPUS_PER_TASK", "SLURM_CPUS_PER_GPU"} & os.environ.keys()
    has_one_core = runtime.cores() <= 2  # A core may have two hardware threads.
    if "SLURM_JOB_ID" in os.environ and has_one_core and not asked_for_cpus:
        console.warn(
            f"Slurm gave this task {console.count(runtime.cores(), 'CPU')}, so compiling and "
            "loading data will be slow. Ask for more, as with --cpus-per-task=4."
        )


@contextlib.contextmanager
def programs_kept_in(folder: str) -> Iterator[None]:
    """Within this block, cache compiled programs in `folder`, unless the user chose a folder.

    Args:
        folder: A local path or a `gs://` address.
    """
    before = jax.config.values["jax_compilation_cache_dir"]
    _set_cache_folder(folder if _cache_folder_is_our_choice() else before)
    try:
        yield
    finally:
        _set_cache_folder(before)


def _cache_folder_is_our_choice() -> bool:
    """Tell whether JAX's compilation cache is unset, or is where `runtime.configure` put it."""
    return jax.config.values["jax_compilation_cache_dir"] in (None, str(cache_dir() / "compiled"))


def _set_cache_folder(folder: str | None) -> None:
    """Move JAX's compilation cache, which otherwise keeps the first folder that it has used."""
    jax.config.update("jax_compilation_cache_dir", folder)
    if is_remote(folder):  # XLA would put its autotuning cache there, and cannot open a bucket.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    compilation_cache.reset_cache()
