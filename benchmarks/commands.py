"""Whole commands against their peers: three sweeps, and prediction on a folder of crops.

A peer runs as one process on all cores, and as one single-threaded process on each core.
"""

import functools
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict
from PIL import Image

from pvjax import console, runtime
from pvjax.models.build import options_of
from pvjax.models.cost import cost
from pvjax.sweep.experiment import load_experiment, parse_assignments
from pvjax.sweep.plan import plan
from pvjax.tasks.classify.task import Classification
from pvjax.train.freeze import matches

HERE = Path(__file__).parent
ARRANGEMENTS = {", a process a core": runtime.cores(), "": 1}
CACHES = {True: ("cache/compiled", "cache/tokens"), False: ("inductor", "peer-tokens")}

Sides = dict[str, dict[str, Any]]
"""By side: its `seconds` in each repeat, and what it found."""


def run(
    commands: list[list[object]], scratch: Path, limit: float | None
) -> tuple[list[Any], float]:
    """The joined JSON lists of Python processes that run at once, and their wall time."""
    console.say(" ".join(map(str, commands[0])))
    with ThreadPoolExecutor(len(commands)) as pool:
        variables = {"TORCHINDUCTOR_CACHE_DIR": str(scratch / "inductor")}

        def one(words: list[object]) -> bytes:
            command = [sys.executable, *map(str, words)]
            return subprocess.check_output(command, env=os.environ | variables, timeout=limit)

        began = time.perf_counter()
        outputs = list(pool.map(one, commands))
        seconds = time.perf_counter() - began
    console.say(f"  {seconds:.1f} s")
    found = (x["trials"] if isinstance(x, dict) else x for x in map(json.loads, outputs))
    return [row for rows in found for row in rows], seconds


def race(
    rounds: list[dict[str, list]], sides: Sides, scratch: Path, warm: bool = False
) -> Iterator[tuple]:
    """Each side and its output, as it is timed. After one round, only the fastest peer goes on.

    A peer that outlasts an earlier one cannot be the fastest, so it is stopped. No side finds
    compiled code or cached tokens. If `warm`, all find tokens, and later rounds compiled code.
    """
    peer = None
    for number, commands in enumerate(rounds):
        for side in ["pvjax", peer] if number else commands:
            compiled, tokens = CACHES[side == "pvjax"]
            for name in [compiled] * (not warm or not number) + [tokens] * (not warm):
                shutil.rmtree(scratch / name, ignore_errors=True)
            limit = sides[peer]["seconds"][0] if peer and not number else None
            try:
                rows, seconds = run(commands[side], scratch, limit)
            except subprocess.TimeoutExpired:
                sides[side]["stopped_after"] = limit
                continue
            sides[side]["seconds"].append(seconds)
            peer = peer if side == "pvjax" else side
            yield side, rows


def for_the_script(
    name: str, scale: str, changes: list[str], file: Path, most: int | None = None
) -> None:
    """Write what `torch_sweep.py` needs: the images, the trials, and the frozen ViT's weights."""
    overrides, experiment = parse_assignments(changes), load_experiment(name, scale)
    seeds = {"seeds": overrides.pop("seeds", experiment.seeds)}
    configs = [trial.config for trial in plan(experiment.model_copy(update=seeds), overrides)]
    trials = [Classification(config) for config in configs[:most]]
    task, model = trials[0], configs[0].model
    shape = task.preprocessing.shape
    start = task.starting_variables(task.model.shapes())
    weights = flatten_dict(start["params"], sep="/")

    @functools.cache
    def count(module: Any) -> int:
        return cost(module.clone(ratios=(1,) * 4), shape)[0]

    def described(trial: Classification) -> dict[str, Any]:
        parts = {p: getattr(trial.splits, p).tolist() for p in ("train", "val", "test")}
        spec = options_of(trial.module) | {"classes": len(task.classes), "ratios": [0.0] * 4}
        extra = {"parts": parts, "steps_per_epoch": trial.steps_per_epoch}
        extra |= {"ratios": trial.module.ratios, "spec": spec | {"params": count(trial.module)}}
        return trial.config.model_dump(mode="json") | extra

    np.savez(
        file,
        images=task.dataset.images(np.arange(len(task.dataset))),
        labels=task.splits.labels,
        trials=json.dumps([described(trial) for trial in trials]),
        **start["pixels"],
        **{f"frozen/{path}": x for path, x in weights.items() if matches(path, model.freeze)},
    )


def compare_sweep(
    scratch: Path,
    name: str,
    scale: str,
    peers: list[str],
    rounds: list[list[str]],
    warm: bool = False,
) -> Sides:
    """Each round has its own `--set`. Both sides find their images resized and their weights."""
    launch = ["-m", "pvjax.launch", "--exp", name, "--scale", scale, "--format", "json"]
    launch += ["--workdir", str(scratch / "run")]
    commands = []
    for number, changes in enumerate(rounds):
        for_the_script(name, scale, changes, data := scratch / f"images{number}.npz")
        commands.append({"pvjax": [[*launch, *(f"--set={change}" for change in changes)]]})
        for peer in peers:
            mode = peer.partition(",")[0]
            n = ARRANGEMENTS[peer.removeprefix(mode)]
            commands[-1][peer] = [[HERE / "torch_sweep.py", data, mode, i, n] for i in range(n)]
    if warm:  # One short trial on each side leaves the tokens.
        short = ["train.epochs=1", *rounds[0]]
        for_the_script(name, scale, short, data := scratch / "short.npz", most=1)
        n = runtime.cores()
        run([[HERE / "torch_sweep.py", data, "eager", i, n] for i in range(n)], scratch, None)
        run([[*launch, "--shard=0/999", *(f"--set={change}" for change in short)]], scratch, None)
        shutil.rmtree(scratch / "run")
    sides: Sides = {side: {"seconds": [], "top1": []} for side in commands[0]}
    for side, results in race(commands, sides, scratch, warm):
        if side == "pvjax":
            (scratch / "run").rename(tempfile.mkdtemp(prefix=f"{scale}-", dir=scratch))
        sides[side]["top1"].append(round(statistics.mean(t["metrics"]["top1"] for t in results), 4))
    return sides


def compare_predict(scratch: Path, crops: Path, repeats: int) -> Sides:
    """The bundled model. The run fails unless the sides agree on 99.9% of the labels."""
    pvjax = ["-c", "import sys; from pvjax.cli import main; sys.exit(main())"]
    model = scratch / "thermal.onnx"
    subprocess.check_output([sys.executable, *pvjax, "export", "thermal", "--out", model])
    commands = {"pvjax": [[*pvjax, "predict", "thermal", crops, "--format", "json"]]}
    for words, n in ARRANGEMENTS.items():
        script = HERE / "onnx_predict.py"
        commands["onnxruntime" + words] = [[script, model, crops, i, n] for i in range(n)]
    sides: Sides = {side: {"seconds": []} for side in commands}
    labels = {}
    for side, rows in race([commands] * repeats, sides, scratch):
        labels[side] = {row["path"]: row["label"] for row in rows}
        agreed = np.mean([labels[side][path] == label for path, label in labels["pvjax"].items()])
        assert agreed >= 0.999, f"{side} agrees with pvjax on only {agreed:.1%}"
    return sides


def synthetic_crops(folder: Path, count: int) -> Path:
    """JPEG files of InfraredSolarModules' size, for timing alone."""
    folder.mkdir()
    rng = np.random.default_rng(0)
    for number in range(count):
        coarse = Image.fromarray(rng.integers(90, 160, (10, 6), np.uint8))
        coarse.resize((24, 40), Image.Resampling.BICUBIC).save(folder / f"{number}.jpg")
    return folder
