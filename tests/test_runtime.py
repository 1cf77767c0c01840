import importlib.util
import os
import platform
import subprocess
import sys

import pytest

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
