"""The settings that `runtime.configure` makes, and the checks of the machine."""

import importlib.util
import os
import platform
import shutil
import subprocess
import sys
import types

import jax
import pytest

import pvjax
from pvjax import runtime
from pvjax.cli import main


def run_script(script, *arguments, **environment):
    """Run Python in a new process, since XLA reads its flags once, and return its output."""
    inherited = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.check_output(command, env=inherited | environment, text=True)


@pytest.mark.optimised
def test_the_settings_leave_arithmetic_right():
    """Wide vectors once made XLA compute arctan wrongly, so each function is checked."""
    run_script("""
import jax, jax.numpy as jnp, numpy as np
from pvjax import runtime
runtime.configure()
x = np.linspace(0.05, 0.9, 1000, dtype="f")
names = "arcsin arctan arctanh cbrt cos cosh exp expm1 log log1p sin sqrt tan tanh".split()
def functions(module, x):
    results = {name: getattr(module, name)(x) for name in names}
    return results | {"arctan2": module.arctan2(x, 1 - x), "fused": 2 * module.arctan(x / 3) + x**x}
found = jax.jit(lambda x: functions(jnp, x))(x)
for name, wanted in functions(np, x).items():
    np.testing.assert_allclose(found[name], wanted, atol=2e-6, err_msg=name)
""")


@pytest.mark.optimised
def test_the_users_compiler_flags_still_count(tmp_path):
    script = """
import jax
from pvjax import runtime
runtime.configure()
jax.config.update("jax_enable_compilation_cache", False)
jax.jit(lambda x: 2 * x + 1)(jax.numpy.ones(999))
"""
    run_script(script, XLA_FLAGS=f"--xla_dump_to={tmp_path} --xla_cpu_prefer_vector_width=128")
    options = "".join(file.read_text() for file in tmp_path.glob("*debug_options*"))
    assert "xla_cpu_prefer_vector_width: 128" in options
    assert "xla_cpu_disable_loop_unrolling" in options


@pytest.mark.parametrize(
    ("flags", "plugin"),
    [("--xla_backend_extra_options=mine", None), ("flags.txt", None), ("", "libtpu")],
)
def test_flags_that_ours_could_clash_with_are_left_alone(flags, plugin, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", flags)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name == plugin)
    runtime.configure()
    assert os.environ["XLA_FLAGS"] == flags


@pytest.mark.parametrize("configured", [False, True])
def test_a_script_is_told_how_to_train_as_fast_as_the_commands(
    configured, tiny, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(runtime, "_configured", False)
    monkeypatch.setattr("pvjax.sweep.launch.Launch.train", lambda *args, **kwargs: None)
    if configured:
        runtime.configure()
    pvjax.run(tiny, workdir=tmp_path / "run")
    assert capsys.readouterr().err.count("runtime.configure()") == (0 if configured else 1)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is tuned")
def test_a_step_stops_faulting_in_its_scratch_memory():
    script = """
import resource, sys
from pvjax import ops, runtime
if sys.argv[1] == "tuned":
    runtime.configure()
step = ops.as_step(lambda size: len(b"x" * size))
for _ in range(3):
    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    step(2**27)
print(resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before)
"""
    tuned, untuned = int(run_script(script, "tuned")), int(run_script(script, "untuned"))
    assert tuned < untuned / 10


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
    if advice:
        assert len(lines) == 1 and advice in lines[0]
    else:
        assert not lines


def test_windows_is_sent_to_wsl_before_the_data_is_read(tiny, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "array_record", None)
    monkeypatch.setattr(runtime, "sys", types.SimpleNamespace(**vars(sys) | {"platform": "win32"}))
    assert main(["launch", f"--exp={tiny}", f"--data={tmp_path / 'missing'}"]) == 2
    assert "WSL" in capsys.readouterr().err
