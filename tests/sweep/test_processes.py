"""Real processes: signals, several devices and several hosts, all on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from safetensors.numpy import load_file

pytestmark = pytest.mark.optimised

# SGD does not magnify rounding errors, as Adam does where a gradient is nearly zero.
SETTINGS = ["--set", "train.optimizer=sgd", "train.epochs=40", "train.eval_every=40"]
EVERY_STEP = "run.checkpoint_seconds=0"


@pytest.fixture(scope="module")
def start(tiny):
    started = []

    def start(workdir, *more, devices=1):
        command = [sys.executable, "-m", "pvjax.launch", "--exp", tiny, "--workdir", workdir]
        environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        environment.pop("XLA_FLAGS", None)
        environment["JAX_NUM_CPU_DEVICES"] = str(devices)
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen([*command, *SETTINGS, *more], env=environment, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()


def finish(process, code=0):
    messages = process.communicate(timeout=600)[1]
    assert process.returncode == code, messages
    return messages


def wait_for(process, workdir, pattern):
    while not list(workdir.glob(f"a_seed0/checkpoints/{pattern}")):
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.004)


def two_hosts(start, workdir, *more):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return [start(workdir, *more, "--distributed", f"{address},2,{i}") for i in range(2)]


@pytest.fixture(scope="module")
def reference(start, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("reference")
    finish(start(workdir))
    return workdir


def assert_agrees(workdir, reference, tolerance):
    ours, theirs = (load_file(w / "a_seed0/model.safetensors") for w in (workdir, reference))
    for name in theirs:
        np.testing.assert_allclose(ours[name], theirs[name], atol=tolerance, rtol=tolerance)
    ours, theirs = (np.load(w / "a_seed0/predictions.npz")["test"] for w in (workdir, reference))
    np.testing.assert_allclose(ours, theirs, atol=10 * tolerance, rtol=0)
    assert len(json.loads((workdir / "results.json").read_text())["trials"]) == 1


def test_sigterm_and_kill_then_two_launches_at_once(start, reference, tmp_path):
    process = start(tmp_path, EVERY_STEP)
    wait_for(process, tmp_path, "[3-9]")
    process.send_signal(signal.SIGTERM)
    assert "Traceback" not in finish(process, 143)

    process = start(tmp_path, EVERY_STEP)
    wait_for(process, tmp_path, "*tmp*")
    process.kill()
    finish(process, -signal.SIGKILL)

    messages = [finish(process) for process in [start(tmp_path), start(tmp_path)]]
    assert "".join(messages).count("resumes at step") == 1
    assert_agrees(tmp_path, reference, tolerance=0)


def test_two_hosts_stop_together_and_eight_sharded_devices_resume(start, reference, tmp_path):
    hosts = two_hosts(start, tmp_path, EVERY_STEP, "run.devices_per_trial=2")
    wait_for(hosts[0], tmp_path, "[0-9]0")
    hosts[1].send_signal(signal.SIGTERM)
    for host in hosts:
        finish(host, 143)
    assert "resumes at step" in finish(start(tmp_path, "run.shard_state=true", devices=8))
    assert_agrees(tmp_path, reference, tolerance=2e-3)


def test_two_hosts_agree_with_one(start, reference, tmp_path):
    messages = [finish(host) for host in two_hosts(start, tmp_path, "run.shard_state=true")]
    assert ["Report:" in text for text in messages] == [True, False]
    assert_agrees(tmp_path, reference, tolerance=2e-3)


def test_a_stack_spreads_over_devices(start, reference, tmp_path):
    finish(start(tmp_path, "run.stack=2", "run.devices_per_trial=2", "--seeds", "2", devices=4))
    ours, theirs = (np.load(w / "a_seed0/predictions.npz")["test"] for w in (tmp_path, reference))
    np.testing.assert_allclose(ours, theirs, atol=2e-2)


@pytest.mark.slow
def test_a_small_batch_shares_the_devices_and_the_hosts_with_other_trials(start, tmp_path):
    """A batch of 2 on two parts of 4 devices, and then a trial for each of two hosts."""
    small = ["train.batch_size=2", "train.epochs=1", "train.learning_rate=1e-3", "--seeds", "2"]
    finish(start(tmp_path / "parts", "run.devices_per_trial=2", *small, devices=4))
    for host in two_hosts(start, tmp_path / "hosts", "run.stack=2", *small):
        finish(host)
    for trial in ("a_seed0", "a_seed1"):
        ours, theirs = (
            np.load(tmp_path / w / trial / "predictions.npz") for w in ("parts", "hosts")
        )
        np.testing.assert_allclose(ours["test"], theirs["test"], atol=2e-2)
