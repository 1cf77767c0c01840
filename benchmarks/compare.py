"""Time pvjax against PyTorch and ONNX Runtime, side by side on this machine's CPU.

    pip install '.[peers,onnx]'
    python benchmarks/compare.py --photos pv_visible/ --json speed.json    # everything
    python benchmarks/compare.py quick --modes vmap --processes per-core --rounds 1

The comparisons are:

    steps      single training steps and inference of five models
    quick      the quick `fusion_ratio` sweep on ELPV, which is `make run`
    medium     the medium `fusion_ratio` sweep on the photographs, with no tokens cached
    large      24 sets of ratios over five folds, in one launch, on cached tokens
    predict    `pvjax predict thermal` on a folder of crops

Run it while nothing else runs. Each result is against the fastest of the peer's arrangements.
"""

import argparse
import contextlib
import itertools
import json
import multiprocessing
import os
import statistics
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import commands
import jax
import numpy as np
import steps
from scipy import stats
from steps import CASES, CLASSES

from pvjax import console, runtime
from pvjax.cli.output import emit
from pvjax.models.build import build
from pvjax.models.cost import cost
from pvjax.sweep.record import environment

COMPARISONS = ("steps", "quick", "medium", "large", "predict")
MODES = ("vmap", "eager", "compiled")
PHASES = ("train", "infer")
STEP_ROUNDS, COMMAND_ROUNDS = 6, 3
SYNTHETIC_CROPS = 20_000
MEDIUM_SWEEP = Path(__file__).with_name("medium_sweep.toml")
LARGE_SWEEP = Path(__file__).with_name("large_sweep.toml")

Row = dict[str, Any]


def speedup(name: str, seconds: dict[str, list[float]]) -> Row:
    """Divide the fastest peer's time by ours.

    Args:
        name: The prefix of the result's keys.
        seconds: Each side's time in each round. A peer that did not run every round is ignored.

    Returns:
        The peer's name, the ratio's geometric mean over the rounds, and its 95% t interval.
    """
    ours = seconds["pvjax"]
    peers = [side for side in seconds if side != "pvjax" and len(seconds[side]) == len(ours)]
    peer = min(peers, key=lambda side: np.log(seconds[side]).mean())
    log_ratios = np.log(seconds[peer]) - np.log(ours)
    row = {f"{name}_speedup": float(np.exp(log_ratios.mean())), f"{name}_peer": peer}
    if len(ours) > 1:
        ends = stats.t.interval(0.95, len(ours) - 1, log_ratios.mean(), stats.sem(log_ratios))
        row[f"{name}_interval"] = np.exp(ends).round(3).tolist()
    return row


def matmul_peak() -> float:
    """Measure the GFLOP/s of a large float32 matrix product."""
    matrix, square = jax.device_put(np.ones((2048, 2048), np.float32)), jax.jit(lambda x: x @ x)
    seconds = min(steps.timed(lambda: square(matrix).block_until_ready(), 5))
    return 2 * 2048**3 / 1e9 / seconds


def time_steps(name: str, peers: dict[str, tuple[str, int]], rounds: int) -> tuple[dict, dict]:
    """Time one model on every side, in short turns, each side in processes of its own.

    Args:
        name: A key of `steps.CASES`.
        peers: By side, its mode and its number of processes.
        rounds: The turns that each side gets in each phase.

    Returns:
        Each side's outputs and measurements, and by phase and side, a batch's time in each round.
    """
    sides, workers = {}, {}
    seconds: dict[str, dict] = {phase: defaultdict(list) for phase in PHASES}
    spawn = multiprocessing.get_context("spawn")
    with contextlib.ExitStack() as stack:
        for side, (mode, count) in ({"pvjax": ("pvjax", 1)} | peers).items():
            console.say(f"{name}, {side}")
            pools = [stack.enter_context(ProcessPoolExecutor(1, spawn)) for _ in range(count)]
            futures = [
                pool.submit(steps.start, name, mode, i, count) for i, pool in enumerate(pools)
            ]
            outputs = [future.result() for future in futures]
            logits = np.concatenate([output["logits"] for output in outputs])
            sides[side], workers[side] = outputs[0] | {"logits": logits}, pools

        for phase, _, side in itertools.product(PHASES, range(rounds), sides):
            if phase == "train" and len(workers[side]) > 1:
                continue  # An update needs the whole batch in one process.
            turns = [pool.submit(steps.turn, phase) for pool in workers[side]]
            seconds[phase][side].append(np.mean([np.median(turn.result()) for turn in turns]))

        for side, row in sides.items():
            row["compile_seconds"] = row.pop("first_seconds")
            for phase in PHASES:
                if side in seconds[phase]:
                    median = np.median(seconds[phase][side])
                    row[f"{phase}_images_per_second"] = CASES[name].batch / median
                    row["compile_seconds"] -= median
            peaks = [pool.submit(steps.peak_memory_gb).result() for pool in workers[side]]
            row["peak_memory_gb"] = sum(peaks)
    return sides, seconds


def compare_model(name: str, peers: dict[str, tuple[str, int]], rounds: int, peak: float) -> Row:
    """Time one model, and check that all sides give its logits and its first three losses."""
    sides, seconds = time_steps(name, peers, rounds)
    our_logits, our_losses = sides["pvjax"]["logits"], sides["pvjax"]["losses"]
    gmacs = cost(build(name, CLASSES), CASES[name].shape).gmacs
    for side, row in sides.items():
        error = np.abs(row.pop("logits") - our_logits).max() / np.abs(our_logits).max()
        np.testing.assert_array_less(error, 1e-3, f"{name}, {side}")
        row["logit_error"] = float(error)
        row["infer_fraction_of_peak"] = 2 * gmacs * row["infer_images_per_second"] / peak
        losses = row.pop("losses")
        if losses:
            np.testing.assert_allclose(losses, our_losses, 1e-2, err_msg=f"{name}, {side}")
            row["train_fraction_of_peak"] = 6 * gmacs * row["train_images_per_second"] / peak

    result = {"shape": CASES[name].shape, "batch": CASES[name].batch, "sides": sides}
    for phase in PHASES:
        result |= speedup(phase, seconds[phase])
    leanest = min(sides[side]["peak_memory_gb"] for side, (_, n) in peers.items() if n == 1)
    return result | {"memory_ratio": sides["pvjax"]["peak_memory_gb"] / leanest}


def compare_steps(args: argparse.Namespace) -> Row:
    """Run the comparison `steps`, print its tables, and return its part of the report."""
    peers = {}
    if args.stock:
        peers["stock"] = "stock", 1
    else:
        # Training needs the single process, so it runs whatever `--processes` says.
        for mode, processes in itertools.product(args.modes, {"single", *args.processes}):
            if mode != "vmap":
                peers[f"{mode}, {processes}"] = mode, commands.PROCESSES[processes]

    peak, rounds = matmul_peak(), args.rounds or STEP_ROUNDS
    models = {name: compare_model(name, peers, rounds, peak) for name in args.models}
    side_rows, ratio_rows = [], []
    for name, model in models.items():
        side_rows += [{"model": name, "side": side} | row for side, row in model["sides"].items()]
        ratio_rows.append({"model": name} | {key: model[key] for key in model if "_" in key})
    emit("table", side_rows)
    emit("table", ratio_rows)

    report = {"matmul_peak_gflops": peak, "models": models}
    for phase in PHASES:
        speedups = [model[f"{phase}_speedup"] for model in models.values()]
        report[f"{phase}_speedup_geomean"] = statistics.geometric_mean(speedups)
    return report | {"memory_ratio_max": max(model["memory_ratio"] for model in models.values())}


def compare_command(name: str, args: argparse.Namespace, scratch: Path) -> Row:
    """Run a sweep's comparison or `predict`, print its table, and return its part of the report."""
    rounds = args.rounds or COMMAND_ROUNDS
    common = {"arrangements": args.processes, "rounds": rounds, "scratch": scratch}
    if name == "predict":
        crops = args.crops or commands.synthetic_crops(scratch / "crops", SYNTHETIC_CROPS)
        sides = commands.compare_predict(crops, **common)
    elif name == "quick":
        sides = commands.compare_sweep(
            "fusion_ratio", "quick", args.set, modes=args.modes, **common
        )
    else:
        experiment = str(LARGE_SWEEP if name == "large" else MEDIUM_SWEEP)
        changes = [f"data.source={args.photos}", *args.set]
        sides = commands.compare_sweep(
            experiment, "medium", changes, modes=args.modes, cached_tokens=name == "large", **common
        )

    measured = ("seconds", "cpu_seconds", "top1", "stopped_after")
    rows = {key: {field: getattr(side, field) for field in measured} for key, side in sides.items()}
    emit("table", [{name: side} | row for side, row in rows.items()])
    return {name: rows} | speedup(name, {side: row["seconds"] for side, row in rows.items()})


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("comparisons", nargs="*", metavar="COMPARISON", help="default: all that have their data")
    add("--modes", nargs="+", choices=MODES, default=MODES, help="PyTorch's, likeliest best first")
    add("--processes", nargs="+", choices=commands.PROCESSES, default=list(commands.PROCESSES))
    add("--rounds", type=int, help=f"default: {STEP_ROUNDS} for steps, else {COMMAND_ROUNDS}")
    add("--photos", metavar="DIR", help="the class folders for the medium and the large sweep")
    add("--crops", type=Path, metavar="DIR", help="for predict; default: synthetic ones")
    add("--set", nargs="+", default=[], metavar="KEY=VALUE", help="changes to the sweeps")
    add("--models", nargs="+", choices=CASES, default=list(CASES), help="for steps")
    add("--stock", action="store_true", help="for steps, compare with stock Flax layers")
    add("--scratch", metavar="DIR", help="keep the caches here; each round deletes some of them")
    add("--json", type=Path, metavar="FILE", help="write every measurement here")
    args = parser.parse_args()

    possible = COMPARISONS if args.photos else ("steps", "quick", "predict")
    for name in args.comparisons:
        if name not in COMPARISONS:
            parser.error(f"{name} is no comparison. Choose from {', '.join(COMPARISONS)}.")
        if name not in possible:
            parser.error(f"{name} needs --photos.")
    args.comparisons = args.comparisons or possible
    if "steps" in args.comparisons and set(args.modes) == {"vmap"} and not args.stock:
        parser.error("steps has only one trial, so it needs --modes eager or compiled.")
    return args


def main() -> None:
    args = parse_arguments()
    os.environ["JAX_PLATFORMS"] = "cpu"
    jax.config.update("jax_platforms", "cpu")
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(args.scratch or temporary)
        scratch.mkdir(parents=True, exist_ok=True)
        os.environ["PVJAX_CACHE"] = str(scratch / "cache")
        runtime.configure()
        report = {"environment": environment()}
        for name in args.comparisons:
            report |= (
                compare_steps(args) if name == "steps" else compare_command(name, args, scratch)
            )
            if args.json:
                args.json.write_text(json.dumps(report, indent=1))
    emit("table", [{key: value for key, value in report.items() if not isinstance(value, dict)}])


if __name__ == "__main__":
    main()
