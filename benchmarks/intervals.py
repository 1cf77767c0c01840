"""Coverage, false alarms and power of the report's intervals, on simulated sweeps.

    python benchmarks/intervals.py [--sweeps 300]

Each sweep draws a new data set with duplicate groups and trains nearest-centroid classifiers on
it, so folds really share their training data. A variant's true figure is its mean over all the
sweeps. All variants are equally good, but for the last, which has a stronger signal.
"""

import argparse
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit

from pvjax.report.results import Estimate, Results, TrialResult
from pvjax.report.statistics import with_statistics
from pvjax.tasks.classify.metrics import class_sums
from pvjax.tasks.detect.metrics import score_boxes
from pvjax.tasks.group_sums import blocks_of, by_block, jackknife

PRIORS = [0.55, 0.25, 0.14, 0.06]
FEATURES = 8
UNUSED = {"status": "done", "model": "simulated", "params": 0, "gmacs": 0}


class Design(NamedTuple):
    """`unstable` is how far runs differ, and `by_seed` the share of that which folds have alike."""

    name: str
    seeds: int
    folds: int = 1
    variants: int = 6
    groups: int = 500
    signal: float = 2.2
    unstable: float = 0.25
    by_seed: float = 0.25


DESIGNS = [
    Design("1 seed, 5 folds", 1, 5),
    Design("2 seeds, 5 folds", 2, 5),
    Design("2 seeds", 2),
    Design("3 seeds", 3),
    Design("5 seeds", 5),
    Design("2 seeds, only 3 variants", 2, variants=3),
    Design("3 seeds, 40 test groups", 3, groups=200),
    Design("3 seeds, top-1 near 99%", 3, signal=4.6),
    Design("2 seeds, unstable training", 2, unstable=0.8),
    Design("1 seed, 5 folds, unstable training", 1, 5, unstable=0.8, by_seed=0),
    Design("the same, a quarter of it due to the seed", 1, 5, unstable=0.8),
    Design("1 seed", 1),
]


def sweep(design: Design, rng: np.random.Generator) -> tuple[Results, np.ndarray, np.ndarray]:
    """The report; whether each variant and seed got each test image right; and their groups."""
    groups = np.repeat(np.arange(design.groups), rng.geometric(0.6, design.groups))
    labels = rng.choice(len(PRIORS), design.groups, p=PRIORS)[groups]
    blocks, shape = blocks_of(groups), (design.groups, FEATURES)
    shared = rng.normal(size=shape)
    right = np.zeros((design.variants, design.seeds, len(groups)))
    trials, metric_sums = [], {}
    for variant in range(design.variants):
        signal = design.signal * (1.25 if variant == design.variants - 1 else 1)
        x = (0.92 * shared + 0.35 * rng.normal(size=shape))[groups]
        x += 0.2 * rng.normal(size=x.shape) + signal * np.eye(FEATURES)[labels]
        for seed, luck in enumerate(rng.normal(size=design.seeds)):
            for fold in range(design.folds):
                test = groups % 5 == fold
                members = np.eye(len(PRIORS))[labels[~test]]
                centroids = members.T @ x[~test] / np.maximum(members.sum(0), 1)[:, None]
                mix = design.by_seed**0.5 * luck + (1 - design.by_seed) ** 0.5 * rng.normal()
                centroids += 0.2 * np.exp(design.unstable * mix) * rng.normal(size=centroids.shape)
                predicted = ((x[test, None] - centroids) ** 2).sum(-1).argmin(1)
                right[variant, seed, test] = predicted == labels[test]
                own = class_sums(labels[test], predicted, len(PRIORS))
                folder = f"{variant}_{seed}_{fold}"
                metric_sums[folder] = {
                    k: by_block(own[k], blocks[test]) for k in ("top1", "macro_f1")
                }
                trials.append(
                    TrialResult(
                        **{"name": str(variant), "seed": seed, "fold": fold, "dir": folder},
                        **UNUSED,
                        metrics=dict.fromkeys(metric_sums[folder], 0.0),  # Only the sums are read.
                    )
                )
    results = Results(experiment=design.name, dataset="synthetic", reference="0", trials=trials)
    tested = groups % 5 < design.folds
    return (
        with_statistics(results, lambda t: metric_sums[t.dir]),
        right[..., tested],
        groups[tested],
    )


def t_interval(right: np.ndarray, groups: np.ndarray) -> tuple[float, float]:
    """Student's interval over the runs, as if they were independent."""
    runs = np.ravel([right[:, groups % 5 == fold].mean(1) for fold in np.unique(groups % 5)])
    margin = stats.t.ppf(0.975, len(runs) - 1) * stats.sem(runs) if len(runs) > 1 else 0
    return runs.mean() - margin, runs.mean() + margin


def plain_bootstrap(right: np.ndarray, groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The percentile interval from resampling both seeds and groups."""
    members = groups[:, None] == np.unique(groups)
    seeds, weights = (rng.multinomial(n, [1 / n] * n, 400) for n in (len(right), members.shape[1]))
    hits = (seeds @ (right @ members) * weights).sum(1) / len(right)
    return np.quantile(hits / (weights @ members.sum(0)), [0.025, 0.975])


def covered(intervals: list, truth: float | np.ndarray) -> str:
    low, high = np.moveaxis(np.array(intervals), -1, 0)
    return f"{100 * np.mean((low <= truth) & (truth <= high)):.1f}"


def measure(design: Design, sweeps: int) -> list[str]:
    rng = np.random.default_rng(0)
    figures, differences, peers = [], [], []
    for _ in range(sweeps):
        results, right, groups = sweep(design, rng)
        figures.append(list(results.statistics.figures.values()))
        differences.append(results.statistics.differences)
        peers.append([t_interval(right[0], groups), plain_bootstrap(right[0], groups, rng)])
    cells, truths = [design.name], {}
    for metric in ("top1", "macro_f1"):
        values = np.array([[variant[metric].value for variant in row] for row in figures])
        truths[metric] = np.append(
            [values[:, :-1].mean()] * (design.variants - 1), values[:, -1].mean()
        )
        intervals = [[v[metric].interval or [v[metric].value] * 2 for v in row] for row in figures]
        cells.append(covered(intervals, truths[metric]))
    gains = truths["top1"][1:] - truths["top1"][0]
    changes = [[d.change.interval or [d.change.value] * 2 for d in row] for row in differences]
    verdicts = np.array([[d.verdict.split()[0] for d in row] for row in differences])
    alarms = np.isin(verdicts[:, :-1], ["better", "worse"]).any(1)
    detectable = np.median([row[-1].detectable for row in differences if row[-1].detectable])
    shares = alarms.mean(), gains[-1], detectable, np.mean(verdicts[:, -1] == "better")
    cells += [covered(changes, gains), *(f"{100 * share:.1f}" for share in shares)]
    return cells + [covered(peer, truths["top1"][0]) for peer in zip(*peers, strict=True)]


def detector(rng: np.random.Generator, images: int = 60) -> Estimate:
    """One run's mAP50, which is no sum. A hard image loses its boxes together."""
    corners = np.array([[20.0 * k, 0, 20 * k + 10, 10] for k in range(5)])
    labels, counts = rng.integers(0, 2, (images, 5)), rng.integers(1, 5, images)
    logits = rng.normal(size=(images, 1)) + rng.normal(size=(images, 5))
    logits += 2 * (np.arange(5) < counts[:, None])
    found = {"boxes": np.tile(corners, (images, 1, 1)), "labels": labels, "scores": expit(logits)}
    found["scores"] *= logits > 0

    def score(rows: np.ndarray) -> dict[str, float]:
        truths = [(corners[: counts[i]], labels[i, : counts[i]]) for i in rows]
        return score_boxes({k: x[rows] for k, x in found.items()}, truths, ("a", "b"), 0.5).metrics

    figures = {"map50": score(every := np.arange(images))["map50"]}
    metric_sums = jackknife(figures, score, every)
    trials = [TrialResult(name="a", seed=0, dir="a", metrics=figures, **UNUSED)]
    results = Results(experiment="boxes", dataset="synthetic", trials=trials)
    return with_statistics(results, lambda trial: metric_sums).statistics.figures["a"]["map50"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sweeps", type=int, default=300)
    sweeps = parser.parse_args().sweeps
    header = ["design", "top-1", "macro-F1", "change", "false alarms", "true gain", "detectable"]
    header += ["found", "t over runs", "plain bootstrap"]
    print("|", " | ".join(header), "|\n|---|" + "--:|" * (len(header) - 1))
    for design in DESIGNS:
        print("|", " | ".join(measure(design, sweeps)), "|", flush=True)
    rng = np.random.default_rng(0)
    runs = [detector(rng) for _ in range(sweeps // 2)]
    share = covered([run.interval for run in runs], np.mean([run.value for run in runs]))
    print(f"\nmAP50 of one run on 60 images: {share}% of {len(runs)} intervals cover the truth.")
