"""pvjax against PyTorch, each side in turn on this machine's CPU. Needs the `peers` extra.

    python benchmarks/compare.py --json speed.json

Run it while nothing else does. For each figure, the peer is the faster of eager channels-last
PyTorch and `torch.compile`.
"""

import argparse
import contextlib
import itertools
import json
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import steps
from steps import CASES, CLASSES

from pvjax import console, runtime
from pvjax.cli.output import emit
from pvjax.models.build import build, options_of
from pvjax.models.cost import cost
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.plan import plan
from pvjax.sweep.record import environment
from pvjax.tasks.classify.task import Classification

HERE = Path(__file__).parent
PEERS, PHASES, ROUNDS = ("eager", "compiled"), ("train", "infer"), 10


def run(*arguments: object, **variables: str) -> tuple[Any, float]:
    """A Python process's JSON output, and its wall time."""
    console.say(" ".join(map(str, arguments)))
    began, command = time.perf_counter(), [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | variables, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout), time.perf_counter() - began


def matmul_peak() -> float:
    """GFLOP/s of a large float32 product."""
    matrix, product = jax.device_put(np.ones((2048, 2048), "f")), jax.jit(lambda x: x @ x)
    return 2 * 2048**3 / 1e9 / min(steps.timed(lambda: product(matrix).block_until_ready(), 5))


def time_sides(name: str, names: tuple[str, ...]) -> dict[str, dict[str, Any]]:
    """The sides take short turns, so that a machine whose speed drifts treats all alike."""
    sides, times = {}, defaultdict(list)
    with contextlib.ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        workers = {side: stack.enter_context(ProcessPoolExecutor(1, spawn)) for side in names}
        for side, worker in workers.items():
            console.say(f"{name}, {side}")
            sides[side] = worker.submit(steps.start, name, side).result()
        for phase, _, side in itertools.product(PHASES, range(ROUNDS), names):
            times[side, phase] += workers[side].submit(steps.turn, phase).result()
        for side, figures in sides.items():
            medians = {phase: statistics.median(times[side, phase]) for phase in PHASES}
            figures |= {f"{p}_images_per_second": CASES[name].batch / medians[p] for p in PHASES}
            figures["compile_seconds"] = figures.pop("first_seconds") - sum(medians.values())
            figures["peak_memory_gb"] = workers[side].submit(steps.peak_memory_gb).result()
    return sides


def compare_model(name: str, others: tuple[str, ...], peak: float) -> dict[str, Any]:
    """All sides must give the same logits, and the same losses over three updates."""
    sides = time_sides(name, ("pvjax", *others))
    logits, losses = sides["pvjax"]["logits"], sides["pvjax"]["losses"]
    gmacs = cost(build(name, CLASSES), CASES[name].shape).gmacs
    for side, figures in sides.items():
        error = np.abs(figures.pop("logits") - logits).max() / np.abs(logits).max()
        figures["logit_error"] = float(error)
        np.testing.assert_array_less(figures["logit_error"], 1e-3, f"{name}, {side}")
        np.testing.assert_allclose(figures.pop("losses"), losses, 1e-2, err_msg=f"{name}, {side}")
        figures["train_share_of_peak"] = 6 * gmacs * figures["train_images_per_second"] / peak
        figures["infer_share_of_peak"] = 2 * gmacs * figures["infer_images_per_second"] / peak
    result = {"shape": CASES[name].shape, "batch": CASES[name].batch, "sides": sides}
    for phase in PHASES:
        speeds = {side: figures[f"{phase}_images_per_second"] for side, figures in sides.items()}
        result[f"{phase}_speedup"] = speeds["pvjax"] / max(speeds[side] for side in others)
    return result


def compare_sweep(scratch: Path) -> dict[str, Any]:
    """Both sides find their images resized and cached, and neither finds compiled code."""
    os.environ["PVJAX_CACHE"] = str(scratch / "cache")
    trials = plan(load_experiment("fusion_ratio", "quick"), {})
    task = Classification(trials[0].config)
    np.savez(
        scratch / "images.npz",
        images=task.dataset.images(np.arange(len(task.dataset))),
        labels=task.splits.labels,
        **{part: getattr(task.splits, part) for part in ("train", "val", "test")},
        model=json.dumps(options_of(task.module) | {"classes": len(task.classes)}),
        trials=json.dumps([trial.config.model_dump(mode="json") for trial in trials]),
    )
    launch = ("-m", "pvjax.launch", "--exp", "fusion_ratio", "--format", "json")
    results, seconds = run(*launch, "--workdir", scratch / "run")
    top1 = statistics.mean(trial["metrics"]["top1"] for trial in results["trials"])
    sides = {"pvjax": {"seconds": seconds, "mean_top1": top1}}
    for peer in PEERS:
        script, cold = HERE / "torch_sweep.py", str(scratch / "inductor")
        scores, seconds = run(script, scratch / "images.npz", peer, TORCHINDUCTOR_CACHE_DIR=cold)
        sides[peer] = {"seconds": seconds, "mean_top1": statistics.mean(scores["top1"])}
    return sides


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", type=Path, metavar="FILE", help="write every figure here")
    parser.add_argument("--models", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--no-sweep", action="store_true", help="time the steps alone")
    parser.add_argument("--stock", action="store_true", help="compare with stock Flax layers")
    args = parser.parse_args()

    os.environ["JAX_PLATFORMS"] = "cpu"
    jax.config.update("jax_platforms", "cpu")
    runtime.configure()
    peak, others = matmul_peak(), ("stock",) if args.stock else PEERS
    models = {name: compare_model(name, others, peak) for name in args.models}
    report = {"environment": environment(), "matmul_peak_gflops": peak, "models": models}
    for phase in PHASES if models else ():
        speedups = [model[f"{phase}_speedup"] for model in models.values()]
        report[f"{phase}_speedup_geomean"] = statistics.geometric_mean(speedups)
    if not (args.no_sweep or args.stock):
        with tempfile.TemporaryDirectory() as scratch:
            report["sweep"] = sides = compare_sweep(Path(scratch))
        report["sweep_speedup"] = (
            min(sides[p]["seconds"] for p in PEERS) / sides["pvjax"]["seconds"]
        )

    if args.json:
        args.json.write_text(json.dumps(report, indent=1))
    emit(
        "table",
        [{"model": n, "side": s} | f for n, m in models.items() for s, f in m["sides"].items()],
    )
    emit("table", [{"sweep": side} | figures for side, figures in report.get("sweep", {}).items()])
    emit("table", [{key: value for key, value in report.items() if isinstance(value, float)}])


if __name__ == "__main__":
    main()
