"""Kill a sharded sweep in a failing bucket again and again, and compare it with a quiet run.

    python benchmarks/soak.py --kills 100 --failing 0.02

The bucket is a mock on loopback, reached through gcsfs. Each launch starts with an empty cache, as
on a new machine. Two launches run each shard at once, so they compete for its trials. A launch
is forked from a process that has done its imports, and a lease lasts seconds in place of a minute.
"""

import argparse
import collections
import contextlib
import dataclasses
import gc
import importlib
import io
import json
import math
import os
import random
import signal
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import mock_bucket
import numpy as np
from PIL import Image

import pvjax

SHARDS, RIVALS = 2, 2
STEP_SECONDS = 1.0
"""A step is drawn out, so that the sweep outlasts the kills on any machine."""
EXPERIMENT = """
seeds = 4
data.source = "gs://bucket/stripes"
model.name = "soak_net"
train = {{ epochs = {epochs}, eval_every = 5, batch_size = 16, optimizer = "sgd" }}
run = {{ stack = 2, workers = 1 }}
grid.train.learning_rate = [0.03, 0.01]
"""


class Net(nn.Module):
    """A network that is quick to trace, yet has the statistics and randomness that must resume."""

    classes: int

    @nn.compact
    def __call__(self, images: Any, train: bool = False) -> Any:
        x = nn.BatchNorm(not train)(images.reshape(len(images), -1))
        return nn.Dense(self.classes)(nn.Dropout(0.5, deterministic=not train)(x))


def forked(work: Callable[[], int], log: Path) -> int:
    """Start `work` in a child process that writes to `log`, and return the child's id."""
    sys.stdout.flush()
    pid = os.fork()
    if pid:
        return pid
    code = 70
    gc.disable()
    try:
        descriptor = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        os.dup2(descriptor, 1)
        os.dup2(descriptor, 2)
        code = work()
    except SystemExit as stop:
        code = stop.code
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        os._exit(code)


def succeeds(work: Callable[[], int], log: Path) -> bool:
    """Run `work` in a child process, and tell whether it exits with 0."""
    return os.waitpid(forked(work, log), 0)[1] == 0


def upload_stripes() -> int:
    """Put 40 synthetic images of two classes in the bucket."""
    from pvjax.storage.remote import each, open_path

    rng, (y, x), files = np.random.default_rng(0), np.mgrid[:16, :16], {}
    for name, pattern in {"across": y % 4 < 2, "down": x % 4 < 2}.items():
        for index in range(20):
            pixels = (110 * pattern + rng.integers(0, 140, pattern.shape)).astype("uint8")
            file = io.BytesIO()
            Image.fromarray(pixels).save(file, "png")
            files[f"gs://bucket/stripes/{name}/{index}.png"] = file.getvalue()
    each(lambda path: open_path(path).write_bytes(files[path]), files)
    return 0


def launch(root: Path, workdir: str, shard: str, watched: bool) -> int:
    """Run one shard of the sweep in this process, and return its exit code.

    Args:
        root: The folder with the experiment file and the notes that the processes share.
        workdir: The sweep's workdir.
        shard: The shard, as `I/N`.
        watched: Whether to slow each step down, save after it, and note it in the file `steps`.
    """
    from pvjax.cli import main
    from pvjax.sweep import runner
    from pvjax.train.checkpoints import Saver

    def train(stack: Any, control: Any, layout: Any, real: Any = runner.train) -> Any:
        turn = f"{os.getpid()}-{time.time()}"

        def noted(step: int, steps: int) -> None:
            moment = time.time()
            control.on_step(step, steps)
            with (root / "steps").open("a") as file:
                print(json.dumps([moment, turn, [folder.name for folder in stack]]), file=file)
            if not (root / "calm").exists():
                time.sleep(STEP_SECONDS)

        return real(stack, dataclasses.replace(control, on_step=noted), layout)

    if watched:
        runner.train = train
        # Once the kills are over, saving after each step would only cost time.
        Saver.is_due = lambda _: not (root / "calm").exists()
    signal.signal(signal.SIGTERM, lambda *_: os._exit(143))  # As the command does.
    os.environ["PVJAX_CACHE"] = str(root / f"cache{os.getpid()}")
    words = ["launch", f"--exp={root}/soak.toml", f"--workdir={workdir}", f"--shard={shard}"]
    if watched:
        words.append("--set=run.checkpoint_seconds=0")
    code = main(words)
    if not watched:
        (root / "modules").write_text(" ".join(sys.modules))
    return code


class Fleet:
    """Starts a launch again whenever it ends, as a scheduler would, until it has succeeded.

    Attributes:
        running: The shard of each running launch, by its process id.
        codes: How often launches have ended with each exit code.
    """

    def __init__(self, root: Path) -> None:
        self.root, self.codes = root, collections.Counter[int]()
        self.running: dict[int, int] = {}
        for shard in list(range(SHARDS)) * RIVALS:
            self._start(shard)

    def _start(self, shard: int) -> None:
        arguments = (self.root, "gs://bucket/soaked", f"{shard}/{SHARDS}", True)
        self.running[forked(lambda: launch(*arguments), self.root / "log")] = shard

    def tend(self) -> None:
        """Wait a moment, and restart the launches that were killed or met a transient error."""
        time.sleep(0.2)
        for pid in list(self.running):
            has_ended, status = os.waitpid(pid, os.WNOHANG)
            if has_ended:
                code = os.waitstatus_to_exitcode(status)
                self.codes[code] += 1
                shard = self.running.pop(pid)
                if code in (-signal.SIGKILL, -signal.SIGTERM, -signal.SIGHUP, 75, 143):
                    self._start(shard)

    def steps(self) -> list[list]:
        """Return `[time, turn, trials]` for each step. A turn is one call of the trainer."""
        lines = (self.root / "steps").read_text().split("\n")[:-1]
        return sorted(map(json.loads, lines))


def soak(fleet: Fleet, kills: int, rng: random.Random, expiry: float) -> dict[str, int]:
    """Signal launches until `kills` have been killed, and then let the sweep finish.

    Each launch is hit once: one in five while it starts, and the others soon after a first step.

    Returns:
        How often each signal was sent.
    """
    blows = collections.Counter[str]()
    due: dict[int, float | None] = {}  # When each process is to be hit, once that is decided.
    frozen: dict[int, float] = {}  # When each stopped process is to be woken.
    while fleet.running:
        fleet.tend()
        now, training = time.time(), {int(turn.split("-")[0]) for _, turn, _ in fleet.steps()}
        for pid in fleet.running:
            if now > frozen.get(pid, math.inf):
                os.kill(pid, signal.SIGCONT)
                del frozen[pid]
            if pid not in due:
                due[pid] = now + rng.uniform(0, expiry) if rng.random() < 0.2 else None
            if due[pid] is None and pid in training:
                due[pid] = now + rng.uniform(0, 2 * STEP_SECONDS)
            if blows["SIGKILL"] + blows["SIGTERM"] == kills:
                (fleet.root / "calm").touch()
            elif now > (due[pid] or math.inf):
                blow = rng.choices([signal.SIGKILL, signal.SIGTERM, signal.SIGSTOP], [12, 7, 1])[0]
                os.kill(pid, blow)
                blows[blow.name] += 1
                print(dict(blows), dict(fleet.codes), file=sys.stderr)
                due[pid] = math.inf
                if blow == signal.SIGSTOP:  # It wakes after its lease has run out.
                    frozen[pid], due[pid] = now + 2 * expiry, now + 3 * expiry
    return dict(blows)


def overlaps(steps: list[list]) -> int:
    """Count the steps that a launch took on a trial after another launch had taken it over."""
    turns, count = collections.defaultdict(list), 0
    for _, turn, trials in steps:
        for trial in trials:
            if turn not in turns[trial]:
                turns[trial].append(turn)
            count += turn != turns[trial][-1]
    return count


def compare(root: Path) -> int:
    """Count the trials that are bit-identical in both runs, and write that to `verdict`."""
    from safetensors.numpy import load

    from pvjax.storage.remote import open_path

    def outcomes(workdir: Any) -> dict[str, Any]:
        found = {}
        for trial in json.loads((workdir / "results.json").read_text())["trials"]:
            folder = workdir / trial["dir"]
            arrays = load((folder / "model.safetensors").read_bytes())
            arrays |= np.load(io.BytesIO((folder / "predictions.npz").read_bytes()))
            bits = {name: array.tobytes() for name, array in arrays.items()}
            found[trial["dir"]] = bits, trial["status"], trial["metrics"], trial["history"]
        return found

    quiet, soaked = outcomes(root / "quiet"), outcomes(open_path("gs://bucket/soaked"))
    same = sum(soaked.get(name) == outcome for name, outcome in quiet.items())
    (root / "verdict").write_text(json.dumps({"trials": len(quiet), "bit_identical": same}))
    return 0


def main() -> int:
    """Run the sweep undisturbed and then with failures, and return 0 if the two agree."""
    flags = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    flags.add_argument("--kills", type=int, default=100)
    flags.add_argument("--failing", type=float, default=0.02, help="the fraction of requests")
    flags.add_argument("--expiry", type=float, default=12, help="of a lease, in seconds")
    flags.add_argument("--seed", type=int, default=0)
    options = flags.parse_args()
    root = Path(tempfile.mkdtemp(prefix="pvjax-soak-"))
    print(f"The launches write to {root / 'log'}.", file=sys.stderr)
    (root / "soak.toml").write_text(EXPERIMENT.format(epochs=max(5, options.kills * 3 // 10)))
    (root / "steps").touch()

    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_traceback_in_locations_limit", 0)
    with mock_bucket.served(options.failing) as url:
        importlib.import_module("gcsfs")
        importlib.import_module("pvjax.sweep.sweep")
        importlib.import_module("pvjax.storage.lease").EXPIRY_SECONDS = options.expiry
        pvjax.register_model("soak_net", Net)
        # In the same shards: how a trial rounds depends on those that it is stacked with.
        shards = (f"{shard}/{SHARDS}" for shard in range(SHARDS))
        quiet = [partial(launch, root, str(root / "quiet"), shard, False) for shard in shards]
        if not all(succeeds(work, root / "log") for work in (upload_stripes, *quiet)):
            sys.exit("the quiet run failed")
        for name in (root / "modules").read_text().split():  # All that a launch imports late.
            with contextlib.suppress(ImportError):
                importlib.import_module(name)
        gc.freeze()
        fleet = Fleet(root)
        try:
            blows = soak(fleet, options.kills, random.Random(options.seed), options.expiry)
        finally:
            for pid in fleet.running:
                os.kill(pid, signal.SIGKILL)
        if not succeeds(lambda: compare(root), root / "log"):
            sys.exit(f"the soaked run has no results. Its launches ended with {dict(fleet.codes)}")
        figures = json.loads((root / "verdict").read_text()) | mock_bucket.counts(url)
    kills = blows.get("SIGKILL", 0) + blows.get("SIGTERM", 0)
    figures |= {"kills": kills, "signals": blows, "exit_codes": fleet.codes}
    print(json.dumps(figures | {"overlapping_steps": overlaps(fleet.steps())}, indent=1))
    whole = figures["bit_identical"] == figures["trials"] and fleet.codes[0] == SHARDS * RIVALS
    return 0 if whole and kills == options.kills and not overlaps(fleet.steps()) else 1


if __name__ == "__main__":
    sys.exit(main())
