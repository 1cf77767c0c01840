"""The `pvjax` command as a process: what it imports, and how it ends."""

import subprocess
import sys

import pytest

from pvjax.cli import COMMANDS


def test_the_help_lists_every_command_without_importing_jax():
    script = """
import contextlib, sys
from pvjax.cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert "jax" not in sys.modules
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert set(COMMANDS) <= set(printed.split())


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
    run = subprocess.run([sys.executable, "-c", script], timeout=120, capture_output=True)
    assert run.returncode == 143 and b"resumes from the last checkpoint" in run.stderr


def test_a_stop_says_that_the_same_command_resumes(capfd):
    from pvjax.cli.signals import Stopped, stop_on_signals

    with pytest.raises(SystemExit, match="143"), stop_on_signals():
        raise Stopped
    assert "The state was saved, and the same command resumes" in capfd.readouterr().err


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
