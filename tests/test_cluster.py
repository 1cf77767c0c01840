"""One host of a batch job. Slurm, GPUs and slices are mocks, and real hosts are on loopback."""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from jax._src import compiler
from jax._src.clusters import ClusterEnv
from jax.experimental.compilation_cache import compilation_cache

from pvjax import cluster, runtime
from pvjax.cli import main
from pvjax.errors import InputError
from pvjax.storage.files import cache_dir


@pytest.fixture(autouse=True)
def clean_process(monkeypatch):
    """Hide any real job's variables, and put JAX's settings back afterwards."""
    for name in list(os.environ):
        if name.startswith(("SLURM_", "TPU_", "CUDA_VISIBLE", "JAX_LOCAL_DEVICE")):
            monkeypatch.delenv(name)
    jax.devices()
    before = dict(jax.config.values)
    yield
    for name, value in before.items():
        if jax.config.values[name] != value:
            jax.config.update(name, value)
    compilation_cache.reset_cache()


def pretend(monkeypatch, *, hosts, backend="cpu", joined=True):
    monkeypatch.setattr(jax, "process_count", lambda: hosts)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: joined)


def gpus_of_slurm_task(monkeypatch, local_index, tasks, visible, **variables):
    """The GPUs that JAX's own Slurm detection ends up with, for a job on two nodes."""
    variables |= {"SLURM_JOB_ID": 7, "SLURM_STEP_NODELIST": "localhost", "SLURM_NTASKS": tasks}
    variables |= {"SLURM_PROCID": local_index, "SLURM_LOCALID": local_index}
    variables |= {"SLURM_STEP_NUM_NODES": 2, "CUDA_VISIBLE_DEVICES": visible}
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    found = []

    def initialize(*, cluster_detection_method, local_device_ids):
        assert cluster_detection_method == "slurm"
        detect = ClusterEnv.auto_detect_unset_distributed_params
        found.extend(detect(None, None, None, local_device_ids, "slurm", 1)[3])

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    cluster.join("auto")
    return found


@pytest.mark.parametrize(
    ("local_index", "tasks", "visible", "variables", "gpus"),
    [
        (0, 2, "0,1,2,3", {}, [0, 1, 2, 3]),
        (1, 4, "4,5,6,7", {}, [2, 3]),
        (3, 8, "0,1,2,3", {}, [3]),
        (3, 8, "3", {}, [0]),
        (1, 4, "2,3", {"SLURM_GPUS_PER_TASK": 2}, [0, 1]),
    ],
    ids=["task per node", "two per node", "task per GPU", "bound to one", "bound to two"],
)
def test_slurm_tasks_use_every_gpu(monkeypatch, local_index, tasks, visible, variables, gpus):
    assert gpus_of_slurm_task(monkeypatch, local_index, tasks, visible, **variables) == gpus


def test_slurm_tasks_that_would_leave_a_gpu_idle_are_refused(monkeypatch):
    with pytest.raises(InputError, match="--ntasks-per-node=1"):
        gpus_of_slurm_task(monkeypatch, 0, 6, "0,1,2,3")


def test_a_slice_without_distributed_is_told_so_before_anything_is_written(
    tiny, tmp_path, monkeypatch, capsys
):
    pretend(monkeypatch, hosts=4, backend="tpu", joined=False)
    assert main(["launch", f"--exp={tiny}", f"--workdir={tmp_path / 'run'}"]) == 2
    assert "one of 4 hosts" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_listed_hosts_are_noticed_before_the_back_end_waits_for_them(monkeypatch):
    pretend(monkeypatch, hosts=1, backend="tpu", joined=False)
    monkeypatch.setenv("TPU_WORKER_HOSTNAMES", "first,second")
    jax.config.update("jax_platforms", "tpu,cpu")
    with monkeypatch.context() as patch, pytest.raises(InputError, match="with --distributed"):
        patch.setattr(jax, "default_backend", lambda: pytest.fail("the back end was started"))
        cluster.check_job()

    monkeypatch.setenv("TPU_PROCESS_BOUNDS", "1,1,1")  # This host is told to use only its chips.
    cluster.check_job()


@pytest.mark.parametrize(
    ("hosts", "backend", "chosen_by_user", "cached"),
    [
        (2, "gpu", False, False),
        (2, "gpu", True, True),
        (1, "gpu", False, True),
        (2, "tpu", False, True),
    ],
)
def test_gpus_on_several_hosts_do_not_rely_on_a_cache_that_only_one_host_fills(
    hosts, backend, chosen_by_user, cached, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("PVJAX_CACHE", str(tmp_path))
    folder = tmp_path / "theirs" if chosen_by_user else cache_dir() / "compiled"
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()
    with monkeypatch.context() as patch:
        pretend(patch, hosts=hosts, backend=backend)
        cluster.check_job()

    jax.jit(lambda x: jnp.sin(x) + 17)(1.0)
    assert any(folder.glob("jit_*")) == cached
    assert ("all hosts must share" in capsys.readouterr().err) == chosen_by_user


@pytest.mark.parametrize(
    ("cores", "variable", "warned"),
    [(1, "SLURM_NTASKS", True), (1, "SLURM_CPUS_PER_TASK", False), (8, "SLURM_NTASKS", False)],
)
def test_slurms_default_of_one_cpu_is_pointed_out(cores, variable, warned, monkeypatch, capsys):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv(variable, "1")
    monkeypatch.setattr(runtime, "cores", lambda: cores)
    cluster.check_job()
    assert ("--cpus-per-task" in capsys.readouterr().err) == warned


def test_xla_gets_no_path_in_a_bucket(bucket, tmp_path):
    def autotuning_cache(folder):
        with cluster.programs_kept_in(folder):
            options = compiler.get_compile_options(1, 1).executable_build_options
        return options.debug_options.xla_gpu_per_fusion_autotune_cache_dir

    jax.config.update("jax_persistent_cache_enable_xla_caches", "all")
    assert autotuning_cache(str(tmp_path))
    assert not autotuning_cache("gs://bucket/compiled")


def test_a_host_that_fails_alone_exits_with_its_own_code(tiny, tmp_path):
    """Host 0 never reaches JAX's exit barrier, where host 1 would wait and then abort."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = f"""
import jax, time
jax.config.update("jax_enable_preemption_service", False)
jax.distributed.initialize(
    "{address}", 2, 0, cluster_detection_method="deactivate", coordinator_bind_address="{address}"
)
jax.devices()
time.sleep(600)
"""
    direct = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    words = [f"--exp={tiny}", "--shard=3/2", f"--distributed={address},2,1"]
    with subprocess.Popen([sys.executable, "-c", script], env=direct) as healthy:
        try:
            command = [sys.executable, "-m", "pvjax.launch", *words]
            assert subprocess.run(command, env=direct, cwd=tmp_path, timeout=200).returncode == 2
        finally:
            healthy.kill()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_too_little_address_space_is_refused_before_training(tiny, monkeypatch, capsys):
    monkeypatch.setattr("resource.getrlimit", lambda _: (2 * 10**9, -1))
    assert main(["launch", f"--exp={tiny}"]) == 2
    assert "`ulimit -v` allows 2.0 GB" in capsys.readouterr().err
