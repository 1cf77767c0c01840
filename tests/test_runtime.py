import functools
import importlib.util
import os
import platform
import shutil
import socket
import subprocess
import sys
import types

import jax
import pytest
from jax._src import compiler

from pvjax import runtime
from pvjax.cli import main
from pvjax.ops.cpu import process


@pytest.mark.optimised
def test_the_settings_leave_arithmetic_right(monkeypatch):
    """In a new process, since XLA reads its flags once."""
    script = """
import jax.numpy as jnp, numpy as np
from pvjax import runtime
runtime.configure()
x = np.linspace(-0.9, 0.9, 1000, dtype="f")
for name in ("arctan", "tanh", "exp", "log1p", "sin"):
    np.testing.assert_allclose(getattr(jnp, name)(x), getattr(np, name)(x), atol=1e-6)
"""
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("flags", "plugin", "added"),
    [
        ("", None, True),
        ("--xla_dump_to=x", None, True),
        ("--xla_backend_extra_options=mine", None, False),
        ("flags.txt", None, False),
        ("", "libtpu", False),
    ],
)
def test_compiler_flags_join_the_users_own(flags, plugin, added, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", flags)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name == plugin)
    for _ in range(2):
        process._compile_quickly()
    ours = [f"--xla_backend_extra_options={process.QUICK_COMPILE}"]
    assert os.environ["XLA_FLAGS"].split() == flags.split() + ours * added


def test_a_signal_is_heard_while_the_main_thread_is_in_a_long_call():
    """The hash stands for a step that would take minutes, and lets no Python handler run."""
    script = """
import hashlib, os, signal, threading
from pvjax.cli import signals
signals.GRACE_SECONDS = 0
with signals.stop_on_signals():
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGTERM)).start()
    threading.stack_size(2**60)  # No further thread can start.
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 143


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is tuned")
def test_freed_memory_is_kept_unless_the_heap_has_grown():
    script = """
import pathlib, resource
from pvjax import ops
from pvjax.ops.cpu import process

def resident_after_a_step():
    assert ops.as_step(lambda size: len(b"x" * size))(2**27)
    return int(pathlib.Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()

process.keep_freed_memory()
first, *_, last = (resident_after_a_step() for _ in range(3))
assert last - first > 2**26, (first, last)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("fault", ["bytes(2**60)", "threading.stack_size(2**60); stuck()"])
def test_running_out_of_memory_or_threads_gives_a_message_and_waits_for_nothing(fault, tmp_path):
    (tmp_path / "greedy.py").write_text(
        "import threading\n"
        "def stuck(): threading.Thread(target=threading.Event().wait).start()\n"
        f"stuck(); {fault}"
    )
    command = [sys.executable, "-m", "pvjax.launch", "--list", "--import=greedy"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert run.returncode == 1 and run.stderr.startswith("pvjax: error: out of memory or threads")


def test_xla_gets_no_path_in_a_bucket(bucket, tmp_path, request):
    def autotuning_cache(folder):
        with runtime.programs_kept_in(folder):
            options = compiler.get_compile_options(1, 1).executable_build_options
        return options.debug_options.xla_gpu_per_fusion_autotune_cache_dir

    option = "jax_persistent_cache_enable_xla_caches"
    request.addfinalizer(functools.partial(jax.config.update, option, jax.config.values[option]))
    jax.config.update(option, "all")
    assert autotuning_cache(str(tmp_path))
    assert not autotuning_cache("gs://bucket/compiled")


@pytest.mark.parametrize(
    ("platforms", "found", "advice"),
    [("", (), "make cuda"), ("", ("jax_plugins",), "check the driver"), ("cpu", (), None)],
)
def test_an_idle_gpu_is_pointed_out_in_one_line(platforms, found, advice, monkeypatch, capsys):
    jax.devices()
    monkeypatch.setattr(shutil, "which", lambda name: name == "nvidia-smi")
    monkeypatch.setattr(importlib.util, "find_spec", dict.fromkeys(("array_record", *found), 1).get)
    jax.config.update("jax_platforms", platforms)
    try:
        runtime.check_machine()
    finally:
        jax.config.update("jax_platforms", "cpu")
    lines = capsys.readouterr().err.splitlines()
    assert [advice in line for line in lines] == [True] * bool(advice)


def test_windows_is_sent_to_wsl_before_the_data_is_read(tiny, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "array_record", None)
    monkeypatch.setattr(runtime, "sys", types.SimpleNamespace(**vars(sys) | {"platform": "win32"}))
    assert main(["launch", f"--exp={tiny}", f"--data={tmp_path / 'missing'}"]) == 2
    assert "WSL" in capsys.readouterr().err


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
    words = [f"--exp={tiny}", f"--data={tmp_path / 'missing'}", f"--distributed={address},2,1"]
    with subprocess.Popen([sys.executable, "-c", script], env=direct) as healthy:
        try:
            command = [sys.executable, "-m", "pvjax.launch", *words]
            assert subprocess.run(command, env=direct, timeout=200).returncode == 2
        finally:
            healthy.kill()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_too_little_address_space_is_refused_before_training(tiny, monkeypatch, capsys):
    monkeypatch.setattr("resource.getrlimit", lambda _: (2 * 10**9, -1))
    assert main(["launch", f"--exp={tiny}"]) == 2
    assert "`ulimit -v` allows 2.0 GB" in capsys.readouterr().err
