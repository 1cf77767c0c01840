"""Time whole commands against their peers: sweeps, and prediction on a folder of crops.

`compare.py` calls this module. A side is pvjax or one arrangement of a peer, and the sides take
turns, so that a machine whose speed drifts treats them alike.
"""

import functools
import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict
from PIL import Image

from pvjax import console, runtime
from pvjax.models.build import options_of
from pvjax.models.cost import cost
from pvjax.models.patterns import matches
from pvjax.sweep.experiment import load_experiment, parse_assignments
from pvjax.sweep.plan import plan
from pvjax.tasks.classify.task import Classification

HERE = Path(__file__).parent
PROCESSES = {"per-core": runtime.cores(), "single": 1}
"""A peer runs as one single-threaded process on each core, or as one process on all cores."""

Command = list[object]
"""The arguments of one Python process."""


@dataclass
class Side:
    """One competitor, and what has been measured of it.

    Attributes:
        commands: The processes that it runs at once. Each prints JSON.
        caches: The folders in the scratch folder that are deleted before each of its rounds.
        seconds: The wall time of each round.
        cpu_seconds: The CPU time of each round, over all its processes.
        top1: For a sweep, the mean test accuracy of its trials in each round.
        stopped_after: The time at which it was stopped, if it had outlasted a faster peer.
    """

    commands: list[Command]
    caches: list[str]
    seconds: list[float] = field(default_factory=list)
    cpu_seconds: list[float] = field(default_factory=list)
    top1: list[float] = field(default_factory=list)
    stopped_after: float | None = None


def run(commands: list[Command], scratch: Path, timeout: float | None = None) -> list[Any]:
    """Run Python processes at once, and join the rows that they print as JSON."""
    console.say(" ".join(map(str, commands[0])))
    environment = os.environ | {"TORCHINDUCTOR_CACHE_DIR": str(scratch / "inductor")}

    def rows_of(command: Command) -> list[Any]:
        words = [sys.executable, *map(str, command)]
        output = json.loads(subprocess.check_output(words, env=environment, timeout=timeout))
        return output["trials"] if isinstance(output, dict) else output

    with ThreadPoolExecutor(len(commands)) as pool:
        return [row for rows in pool.map(rows_of, commands) for row in rows]


def _children_cpu_seconds() -> float:
    """Return the CPU time of all child processes that have ended."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def race(sides: dict[str, Side], rounds: int, scratch: Path) -> Iterator[tuple[str, list[Any]]]:
    """Time the sides in turn, and yield each one's name and rows as it ends.

    In the first round, a peer that outlasts an earlier one cannot be the fastest, and is stopped.
    Only pvjax and the fastest peer run the later rounds.
    """
    fastest_peer = None
    for number in range(rounds):
        names = list(sides) if number == 0 else ["pvjax", fastest_peer]
        for name in names:
            side = sides[name]
            for cache in side.caches:
                shutil.rmtree(scratch / cache, ignore_errors=True)
            timeout = sides[fastest_peer].seconds[0] if fastest_peer and number == 0 else None
            began, cpu_before = time.perf_counter(), _children_cpu_seconds()
            try:
                rows = run(side.commands, scratch, timeout)
            except subprocess.TimeoutExpired:
                side.stopped_after = timeout
                continue
            side.seconds.append(round(time.perf_counter() - began, 2))
            side.cpu_seconds.append(round(_children_cpu_seconds() - cpu_before, 2))
            console.say(f"  {name}: {side.seconds[-1]:.1f} s, {side.cpu_seconds[-1]:.1f} CPU-s")
            if name != "pvjax":
                fastest_peer = name
            yield name, rows


def write_sweep(
    experiment_name: str, scale: str, changes: list[str], file: Path, max_trials: int | None = None
) -> None:
    """Write what `torch_sweep.py` needs: the images, the trials, and any frozen weights."""
    overrides, experiment = parse_assignments(changes), load_experiment(experiment_name, scale)
    experiment = experiment.model_copy(update={"seeds": overrides.pop("seeds", experiment.seeds)})
    tasks = [Classification(trial.config) for trial in plan(experiment, overrides)[:max_trials]]
    first = tasks[0]

    @functools.cache
    def parameter_count(module: Any) -> int:
        return cost(module, first.preprocessing.shape).params

    trials = []
    for task in tasks:
        architecture = task.module.clone(ratios=(1.0,) * 4)
        sizes = {"classes": len(task.classes), "params": parameter_count(architecture)}
        splits = {name: getattr(task.splits, name).tolist() for name in ("train", "val", "test")}
        trial = task.config.model_dump(mode="json")
        trial["spec"], trial["ratios"] = options_of(architecture) | sizes, task.module.ratios
        trial["splits"], trial["steps_per_epoch"] = splits, task.steps_per_epoch
        trials.append(trial)

    variables = first.starting_variables(first.model.shapes())
    frozen = {}
    for path, weights in flatten_dict(variables["params"], sep="/").items():
        if matches(path, first.config.model.freeze):
            frozen[f"frozen/{path}"] = weights
    images, labels = first.dataset.images(np.arange(len(first.dataset))), first.splits.labels
    np.savez(
        file,
        images=images,
        labels=labels,
        trials=json.dumps(trials),
        **variables["pixels"],
        **frozen,
    )


def _peer_commands(script: str, arguments: Command, processes: str) -> list[Command]:
    """Return one command for each of the peer's processes, which ends in its index and count."""
    count = PROCESSES[processes]
    return [[HERE / script, *arguments, index, count] for index in range(count)]


def compare_sweep(
    experiment: str,
    scale: str,
    changes: list[str],
    *,
    modes: list[str],
    arrangements: list[str],
    rounds: int,
    scratch: Path,
    cached_tokens: bool = False,
) -> dict[str, Side]:
    """Time one launch of a sweep against `torch_sweep.py`.

    Every side finds its images resized and any pretrained weights downloaded. No side finds
    compiled code.

    Args:
        experiment: The value of `--exp`.
        scale: The value of `--scale`.
        changes: The values of `--set`.
        modes: The peer's modes to try, of "eager", "compiled" and "vmap".
        arrangements: The keys of `PROCESSES` to try each mode with.
        rounds: How often to run pvjax and the fastest peer.
        scratch: The folder for the workdir and for both sides' caches.
        cached_tokens: Whether every side finds the frozen ViT's outputs, or must compute them.
    """
    write_sweep(experiment, scale, changes, scratch / "sweep.npz")
    launch: Command = ["-m", "pvjax.launch", "--exp", experiment, "--scale", scale]
    launch += ["--format", "json", "--workdir", scratch / "run"]
    launch += [f"--set={change}" for change in changes]

    our_caches, peer_caches = ["run", "cache/compiled"], ["inductor"]
    if cached_tokens:  # One short trial on each side leaves them in its cache.
        short = scratch / "short.npz"
        write_sweep(experiment, scale, [*changes, "train.epochs=1"], short, max_trials=1)
        for processes in arrangements:
            run(_peer_commands("torch_sweep.py", [short, "eager"], processes), scratch)
        shutil.rmtree(scratch / "run", ignore_errors=True)
        run([[*launch, "--shard=0/9999", "--set=train.epochs=1"]], scratch)
    else:
        our_caches.append("cache/tokens")
        peer_caches.append("peer-tokens")

    sides = {"pvjax": Side([launch], our_caches)}
    for mode in modes:
        for processes in arrangements:
            commands = _peer_commands("torch_sweep.py", [scratch / "sweep.npz", mode], processes)
            sides[f"{mode}, {processes}"] = Side(commands, peer_caches)
    for name, trials in race(sides, rounds, scratch):
        top1 = statistics.mean(trial["metrics"]["top1"] for trial in trials)
        sides[name].top1.append(round(top1, 4))
    return sides


def compare_predict(
    crops: Path, *, arrangements: list[str], rounds: int, scratch: Path
) -> dict[str, Side]:
    """Time `pvjax predict thermal` against ONNX Runtime, which must agree on 99.9% of labels."""
    pvjax = ["-c", "import sys; from pvjax.cli import main; sys.exit(main())"]
    model = scratch / "thermal.onnx"
    subprocess.check_output([sys.executable, *pvjax, "export", "thermal", "--out", model])
    predict: Command = [*pvjax, "predict", "thermal", crops, "--format", "json"]
    sides = {"pvjax": Side([predict], ["cache/compiled"])}
    for processes in arrangements:
        commands = _peer_commands("onnx_predict.py", [model, crops], processes)
        sides[f"onnxruntime, {processes}"] = Side(commands, [])

    labels = {}
    for name, rows in race(sides, rounds, scratch):
        labels[name] = {row["path"]: row["label"] for row in rows}
        agreed = np.mean([labels[name][path] == label for path, label in labels["pvjax"].items()])
        assert agreed >= 0.999, f"{name} agrees with pvjax on only {agreed:.1%}"
    return sides


def synthetic_crops(folder: Path, count: int) -> Path:
    """Fill `folder` with smooth random JPEGs of InfraredSolarModules' size, for timing alone."""
    folder.mkdir(exist_ok=True)
    rng = np.random.default_rng(0)
    for number in range(count):
        coarse = Image.fromarray(rng.integers(90, 160, (10, 6), np.uint8))
        coarse.resize((24, 40), Image.Resampling.BICUBIC).save(folder / f"{number}.jpg")
    return folder
