"""pvjax against its peers, each side in turn on this machine's CPU.

    pip install '.[peers,onnx]' && python benchmarks/compare.py --json speed.json

Run it while nothing else does. For each figure, the peer is the fastest of its arrangements: eager
channels-last PyTorch or `torch.compile` (on cached tokens also `torch.func.vmap`), as one
process or, where we split the work, one a core.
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
from functools import partial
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

MODES, PHASES, ROUNDS, CROPS = ["eager", "compiled"], ("train", "infer"), 6, 20_000
LARGE_SWEEP = Path(__file__).with_name("large_sweep.toml")


def speedup(name: str, seconds: dict[str, list[float]]) -> dict[str, Any]:
    """The best peer's time over ours: the geometric mean over rounds, and its 95% t interval."""
    peers = (s for s in seconds if s != "pvjax" and len(seconds[s]) == len(seconds["pvjax"]))
    peer = min(peers, key=lambda side: np.log(seconds[side]).mean())
    logs = np.log(seconds[peer]) - np.log(seconds["pvjax"])
    figures = {f"{name}_speedup": float(np.exp(logs.mean())), f"{name}_peer": peer}
    if len(logs) > 1:
        ends = stats.t.interval(0.95, len(logs) - 1, logs.mean(), stats.sem(logs))
        figures[f"{name}_interval"] = np.exp(ends).round(3).tolist()
    return figures


def matmul_peak() -> float:
    """GFLOP/s of a large float32 product."""
    matrix, product = jax.device_put(np.ones((2048, 2048), "f")), jax.jit(lambda x: x @ x)
    return 2 * 2048**3 / 1e9 / min(steps.timed(lambda: product(matrix).block_until_ready(), 5))


def time_sides(name: str, modes: list[str]) -> tuple[commands.Sides, dict[str, dict]]:
    """Each side's facts, and by phase and side the median seconds of a batch in each round.

    The sides take short turns, so that a machine whose speed drifts treats all alike.
    """
    plan = {mode: (mode, 1) for mode in ("pvjax", *modes)}
    for mode, (words, n) in itertools.product(
        set(modes) & set(MODES), commands.ARRANGEMENTS.items()
    ):
        plan[mode + words] = mode, n
    sides, workers, seconds = {}, {}, {phase: defaultdict(list) for phase in PHASES}
    with contextlib.ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        for side, (mode, n) in plan.items():
            console.say(f"{name}, {side}")
            workers[side] = [stack.enter_context(ProcessPoolExecutor(1, spawn)) for _ in range(n)]
            began = [w.submit(steps.start, name, mode, i, n) for i, w in enumerate(workers[side])]
            parts = [future.result() for future in began]
            sides[side] = parts[0] | {"logits": np.concatenate([p["logits"] for p in parts])}
        for phase, _, side in itertools.product(PHASES, range(ROUNDS), plan):
            if phase == "infer" or len(workers[side]) == 1:  # An update needs the whole batch.
                turns = [worker.submit(steps.turn, phase) for worker in workers[side]]
                seconds[phase][side].append(np.mean([np.median(t.result()) for t in turns]))
        for side, figures in sides.items():
            medians = {p: np.median(seconds[p][side]) for p in PHASES if side in seconds[p]}
            figures |= {f"{p}_images_per_second": CASES[name].batch / s for p, s in medians.items()}
            figures["compile_seconds"] = figures.pop("first_seconds") - sum(medians.values())
            peaks = (worker.submit(steps.peak_memory_gb).result() for worker in workers[side])
            figures["peak_memory_gb"] = sum(peaks)
    return sides, seconds


def compare_model(name: str, modes: list[str], peak: float) -> dict[str, Any]:
    """All sides must give the same logits, and the same losses over three updates."""
    sides, seconds = time_sides(name, modes)
    logits, losses = sides["pvjax"]["logits"], sides["pvjax"]["losses"]
    gmacs = cost(build(name, CLASSES), CASES[name].shape).gmacs
    for side, figures in sides.items():
        error = np.abs(figures.pop("logits") - logits).max() / np.abs(logits).max()
        figures["logit_error"] = float(error)
        np.testing.assert_array_less(figures["logit_error"], 1e-3, f"{name}, {side}")
        figures["infer_share_of_peak"] = 2 * gmacs * figures["infer_images_per_second"] / peak
        if theirs := figures.pop("losses"):
            np.testing.assert_allclose(theirs, losses, 1e-2, err_msg=f"{name}, {side}")
            figures["train_share_of_peak"] = 6 * gmacs * figures["train_images_per_second"] / peak
    result = {"shape": CASES[name].shape, "batch": CASES[name].batch, "sides": sides}
    for phase in PHASES:
        result |= speedup(phase, seconds[phase])
    leanest = min(sides[mode]["peak_memory_gb"] for mode in modes)
    return result | {"memory_ratio": sides["pvjax"]["peak_memory_gb"] / leanest}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", type=Path, metavar="FILE", help="write every figure here")
    parser.add_argument("--models", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--no-sweep", action="store_true", help="leave out the sweep")
    parser.add_argument("--no-predict", action="store_true", help="leave out ONNX Runtime")
    parser.add_argument("--crops", type=Path, metavar="DIR", help="default: synthetic ones")
    parser.add_argument("--photos", metavar="DIR", help="add the frozen and the large sweep")
    parser.add_argument("--skip", nargs="+", default=[], choices=("frozen", "large", "one-process"))
    parser.add_argument(
        "--modes", nargs="+", choices=[*MODES, "vmap"], default=[*MODES, "vmap"], help="of PyTorch"
    )
    parser.add_argument("--repeats", type=int, default=3, help="of the sweeps and of prediction")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="for the sweeps")
    parser.add_argument("--folds", type=int, default=5, help="of the large sweep")
    parser.add_argument("--scratch", help="keep the caches and workdirs in this folder")
    parser.add_argument("--stock", action="store_true", help="compare with stock Flax layers")
    args = parser.parse_args()

    os.environ["JAX_PLATFORMS"] = "cpu"
    jax.config.update("jax_platforms", "cpu")
    runtime.configure()
    peak, modes = matmul_peak(), ["stock"] if args.stock else [m for m in args.modes if m in MODES]
    models = {name: compare_model(name, modes, peak) for name in args.models}
    report = {"environment": environment(), "matmul_peak_gflops": peak, "models": models}
    if models:
        for phase in PHASES:
            speedups = [model[f"{phase}_speedup"] for model in models.values()]
            report[f"{phase}_speedup_geomean"] = statistics.geometric_mean(speedups)
        report["memory_ratio_max"] = max(model["memory_ratio"] for model in models.values())
    whole = {}
    with tempfile.TemporaryDirectory() as folder:
        scratch, photos = Path(args.scratch or folder), [f"data.source={args.photos}", *args.set]
        os.environ["PVJAX_CACHE"] = str(scratch / "cache")
        ways = list(commands.ARRANGEMENTS)[: 1 if "one-process" in args.skip else 2]
        peers, sweep = (
            [m + way for m in args.modes for way in ways],
            partial(commands.compare_sweep, scratch),
        )
        if not (args.no_sweep or args.stock):
            plain = [peer for peer in peers if not peer.startswith("vmap")]
            whole["sweep"] = sweep("fusion_ratio", "quick", plain, [args.set] * args.repeats)
        if args.photos and "frozen" not in args.skip:
            whole["frozen_sweep"] = sweep("fusion_ratio", "medium", peers, [photos] * args.repeats)
        if args.photos and "large" not in args.skip:  # Each fold is a round.
            folds = [[*photos, f"data.fold={fold}"] for fold in range(args.folds)]
            per_core = [mode + ways[0] for mode in args.modes]
            whole["large_sweep"] = sweep(str(LARGE_SWEEP), "medium", per_core, folds, warm=True)
        if not (args.no_predict or args.stock):
            crops = args.crops or commands.synthetic_crops(scratch / "crops", CROPS)
            whole["predict"] = commands.compare_predict(scratch, crops, args.repeats)
    for name, sides in whole.items():
        report |= speedup(name, {side: figures["seconds"] for side, figures in sides.items()})
        for figures in sides.values():
            times = figures["seconds"]
            figures |= {"repeats": times, "seconds": np.median(times) if times else None}

    if args.json:
        args.json.write_text(json.dumps(report | whole, indent=1))
    rows = [{"model": n, "side": s} | f for n, m in models.items() for s, f in m["sides"].items()]
    emit("table", rows)
    emit("table", [{"model": n} | {k: m[k] for k in m if "_" in k} for n, m in models.items()])
    for name, sides in whole.items():
        emit("table", [{name: side} | figures for side, figures in sides.items()])
    emit("table", [{key: value for key, value in report.items() if not isinstance(value, dict)}])


if __name__ == "__main__":
    main()
