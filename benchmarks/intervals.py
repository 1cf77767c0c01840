"""Check the report's statistics on simulated sweeps, whose true results are known.

    python benchmarks/intervals.py [--sweeps 300] [--only coverage stability until ...]

It prints a Markdown table for each part. All data is synthetic.

- coverage: intervals, false alarms and power, with classifiers that are really trained on folds.
- stability: false alarms when seeds move some variants far more than others.
- choice: the test result of the best of many equal variants, and of a tuned variant.
- factors: how often a setting is said to matter, when it does and when it does not.
- rotation: the variance shares from one fold per point, against those from all folds.
- until: the false verdicts and the trials of `--until`, against a fixed number of seeds.
- map: the jackknife's interval for a detector's mAP50.
"""

import argparse
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from fewer_trials import rotation, until
from scipy import stats
from scipy.special import expit
from simulated_sweeps import (
    IMAGES,
    SimulatedSweep,
    holds,
    percent,
    print_table,
    right_answers,
    top1_sums,
)

from pvjax.data.config import DataConfig
from pvjax.data.splits import split
from pvjax.report.factors import important
from pvjax.report.results import Estimate, Results
from pvjax.report.settings import value_of
from pvjax.report.variants import best, variants_of
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.plan import one_of_each, plan
from pvjax.tasks.classify.metrics import class_sums
from pvjax.tasks.detect.metrics import score_boxes
from pvjax.tasks.group_sums import blocks_of, by_block, jackknife

CLASS_PRIORS = [0.55, 0.25, 0.14, 0.06]
FEATURES = 8


@dataclass(frozen=True)
class Design:
    """A sweep of nearest-centroid classifiers, of which the last has a stronger signal.

    Attributes:
        name: The row's title.
        seeds: The number of seeds on each fold.
        folds: How many of the data's `fold_count` folds are tested.
        fold_count: Into how many folds the data is cut.
        variants: The number of variants. The first is the reference.
        groups: The number of duplicate groups in the data.
        signal: The distance of the classes from the origin.
        instability: How far the runs of a variant differ.
        seed_fraction: The fraction of that variance which the folds of one seed have in common.
        seed_per_fold: Whether each fold runs with a seed of its own.
    """

    name: str
    seeds: int
    folds: int = 1
    fold_count: int = 5
    variants: int = 6
    groups: int = 500
    signal: float = 2.2
    instability: float = 0.25
    seed_fraction: float = 0.25
    seed_per_fold: bool = False


DESIGNS = [
    Design("1 seed, 5 folds", 1, 5),
    Design("2 seeds, 5 folds", 2, 5),
    Design("3 folds with a seed each, 7 variants", 1, 3, 3, variants=7, seed_per_fold=True),
    Design("2 seeds", 2),
    Design("3 seeds", 3),
    Design("5 seeds", 5),
    Design("2 seeds, only 3 variants", 2, variants=3),
    Design("3 seeds, 40 test groups", 3, groups=200),
    Design("3 seeds, top-1 near 99%", 3, signal=4.6),
    Design("2 seeds, unstable training", 2, instability=0.8),
    Design(
        "5 folds with a seed each, unstable training", 1, 5, instability=0.8, seed_per_fold=True
    ),
    Design("1 seed, 5 folds, unstable training", 1, 5, instability=0.8),
    Design("1 seed", 1),
]


def train_sweep(design: Design, rng: np.random.Generator) -> tuple[Results, np.ndarray, np.ndarray]:
    """Draw a data set with duplicate groups, and train every trial of a design on it.

    Returns:
        The report; whether each seed of the reference got each tested image right, as
        `[seeds, images]`; and the groups of those images.
    """
    groups = np.repeat(np.arange(design.groups), rng.geometric(0.6, design.groups))
    labels = rng.choice(len(CLASS_PRIORS), design.groups, p=CLASS_PRIORS)[groups]
    blocks, fold_of_image = blocks_of(groups), groups % design.fold_count
    shared_features = rng.normal(size=(design.groups, FEATURES))
    seed_fraction = 0 if design.seed_per_fold else design.seed_fraction

    sweep = SimulatedSweep()
    is_right = np.zeros((design.variants, design.seeds, len(groups)))
    for variant in range(design.variants):
        signal = design.signal * (1.25 if variant == design.variants - 1 else 1)
        x = (0.92 * shared_features + 0.35 * rng.normal(size=shared_features.shape))[groups]
        x += 0.2 * rng.normal(size=x.shape) + signal * np.eye(FEATURES)[labels]
        for seed, seed_luck in enumerate(rng.normal(size=design.seeds)):
            for fold in range(design.folds):
                # Training finds the class centroids, with an error that depends on the run's luck.
                test = fold_of_image == fold
                members = np.eye(len(CLASS_PRIORS))[labels[~test]]
                centroids = members.T @ x[~test] / np.maximum(members.sum(0), 1)[:, None]
                luck = seed_fraction**0.5 * seed_luck + (1 - seed_fraction) ** 0.5 * rng.normal()
                error = 0.2 * np.exp(design.instability * luck)
                centroids += error * rng.normal(size=centroids.shape)

                predicted = ((x[test, None] - centroids) ** 2).sum(-1).argmin(1)
                is_right[variant, seed, test] = predicted == labels[test]
                by_sample = class_sums(labels[test], predicted, len(CLASS_PRIORS))
                sums = {k: by_block(by_sample[k], blocks[test]) for k in ("top1", "macro_f1")}
                sweep.add(str(variant), sums, fold if design.seed_per_fold else seed, fold=fold)
    tested = fold_of_image < design.folds
    return sweep.report(reference="0"), is_right[0][:, tested], groups[tested]


def t_interval(is_right: np.ndarray, fold_of_image: np.ndarray) -> Estimate:
    """Make Student's interval over the runs, as if they were independent."""
    by_fold = [is_right[:, fold_of_image == fold].mean(1) for fold in np.unique(fold_of_image)]
    runs = np.ravel(by_fold)
    margin = stats.t.ppf(0.975, len(runs) - 1) * stats.sem(runs) if len(runs) > 1 else 0
    return Estimate(value=runs.mean(), interval=(runs.mean() - margin, runs.mean() + margin))


def plain_bootstrap(is_right: np.ndarray, groups: np.ndarray, rng: np.random.Generator) -> Estimate:
    """Make the percentile interval from resampling both the seeds and the groups."""
    members = groups[:, None] == np.unique(groups)
    seeds, group_count = len(is_right), members.shape[1]
    seed_weights = rng.multinomial(seeds, [1 / seeds] * seeds, 400)
    group_weights = rng.multinomial(group_count, [1 / group_count] * group_count, 400)
    hits = (seed_weights @ (is_right @ members) * group_weights).sum(1) / seeds
    low, high = np.quantile(hits / (group_weights @ members.sum(0)), [0.025, 0.975])
    return Estimate(value=is_right.mean(), interval=(low, high))


def coverage_row(design: Design, sweeps: int) -> list[str]:
    """Measure one design. A variant's true result is its mean over all the sweeps."""
    rng = np.random.default_rng(0)
    all_statistics, by_t, by_bootstrap = [], [], []
    for _ in range(sweeps):
        results, is_right, groups = train_sweep(design, rng)
        all_statistics.append(results.statistics)
        by_t.append(t_interval(is_right, groups % design.fold_count))
        by_bootstrap.append(plain_bootstrap(is_right, groups, rng))

    # How often do the variants' intervals hold the truth?
    cells, truths = [design.name], {}
    for metric in ("top1", "macro_f1"):
        estimates = [[test[metric] for test in s.figures.values()] for s in all_statistics]
        means = np.mean([[estimate.value for estimate in row] for row in estimates], axis=0)
        truths[metric] = np.append(np.full(design.variants - 1, means[:-1].mean()), means[-1])
        cells.append(percent([list(map(holds, row, truths[metric])) for row in estimates]))

    # And the changes' intervals? How often are the verdicts false, and how often true?
    gains = truths["top1"][1:] - truths["top1"][0]
    covered, alarms, found, detectable = [], [], [], []
    for statistics in all_statistics:
        *equal, better = statistics.differences
        covered += map(holds, [d.change for d in statistics.differences], gains)
        alarms.append(any(d.verdict.startswith(("better", "worse")) for d in equal))
        found.append(better.verdict.startswith("better"))
        if better.detectable:
            detectable.append(better.detectable)
    cells += map(percent, (covered, alarms, gains[-1], np.median(detectable), found))
    for simpler in (by_t, by_bootstrap):
        cells.append(percent([holds(estimate, truths["top1"][0]) for estimate in simpler]))
    return cells


def coverage(sweeps: int) -> None:
    """Print the coverage, false alarms and power of each design."""
    header = ["design", "top-1", "macro-F1", "change", "false alarms", "true gain", "detectable"]
    header += ["found", "t over runs", "plain bootstrap"]
    print_table(header, (coverage_row(design, sweeps) for design in DESIGNS))


def stability_row(variants: int, unstable: int, seeds: int, folds: int, sweeps: int) -> list[str]:
    """Measure equal variants whose runs vary by 0.5 points, or by 5 for the last `unstable`."""
    rng, blocks = np.random.default_rng(0), blocks_of(np.arange(IMAGES))
    alarms, covered = [], []
    for _ in range(sweeps):
        sweep, hardness = SimulatedSweep(), rng.normal(size=IMAGES)
        for variant in range(variants):
            spread = 0.05 if variant >= variants - unstable else 0.005
            for seed, fold in np.ndindex(seeds, folds):
                test = np.arange(IMAGES) % folds == fold
                is_right = right_answers(hardness[test], 0.75 + spread * rng.normal(), rng)
                sweep.add(str(variant), top1_sums(is_right, blocks[test]), seed, fold=fold)
        differences = sweep.report(reference="0").statistics.differences
        alarms.append(any(d.verdict in ("better", "worse") for d in differences))
        covered += [holds(d.change, 0) for d in differences[-unstable:]]
    runs = f"{seeds} seeds" if seeds > 1 else f"{folds} folds"
    return [f"{runs}, {unstable} of {variants} unstable", percent(alarms), percent(covered)]


def stability(sweeps: int) -> None:
    """Print the false alarms of sweeps in which only some variants are unstable."""
    designs = [(10, 3, 2, 1), (6, 1, 2, 1), (6, 2, 3, 1), (7, 1, 1, 3), (7, 2, 1, 5)]
    rows = (stability_row(*design, sweeps) for design in designs)
    print_table(["design", "false alarms", "unstable change"], rows)


def choice_rows(sweeps: int, candidates: int = 32, images: int = 600) -> list[list[str]]:
    """Measure the choice among equal classifiers, on five folds of pvjax's own split."""
    rng, labels, blocks = (
        np.random.default_rng(0),
        np.arange(images) % 3,
        blocks_of(np.arange(images)),
    )
    dataset: Any = SimpleNamespace(name="d", classes=("a", "b", "c"), labels=labels)
    dataset.groups, dataset.parts = np.arange(images), np.full(images, -1)
    folds = [split(dataset, DataConfig(folds=5, fold=fold)) for fold in range(5)]

    everyone, own_row, nested, tuned = [], [], [], []
    for _ in range(sweeps):
        x = 0.87 * rng.normal(size=(images, 3)) + 1.3 * np.eye(3)[labels]
        x = x + 0.5 * rng.normal(size=(candidates, images, 3))
        sweep = SimulatedSweep()
        for fold, splits in enumerate(folds):
            members = np.eye(3)[labels[splits.train]]
            centroids = (members / members.sum(0)).T @ x[:, splits.train]
            centroids += 0.1 * rng.normal(size=centroids.shape)
            distances = ((x[:, :, None] - centroids[:, None]) ** 2).sum(-1)
            for candidate, is_right in enumerate(distances.argmin(-1) == labels):
                sums = top1_sums(is_right[splits.test], blocks[splits.test])
                validation = {"top1": is_right[splits.val].mean()}
                sweep.add(str(candidate), sums, fold=fold, validation=validation)

        results = sweep.report()
        leader = best(variants_of(results))[0]
        everyone += [test["top1"].value for test in results.statistics.figures.values()]
        own_row.append(results.statistics.figures[leader.name]["top1"])
        nested.append(leader.test["top1"])
        for trial in sweep.trials:  # The same trials again, as the candidates of one variant.
            trial.variant = "tuned"
        tuned.append(sweep.report().statistics.figures["tuned"]["top1"])

    truth, rows = np.mean(everyone), []
    titles = ["the best variant's own row", "the best, chosen within each fold", "a tuned variant"]
    for title, estimates in zip(titles, (own_row, nested, tuned), strict=True):
        errors = 100 * (np.array([estimate.value for estimate in estimates]) - truth)
        bias = f"{errors.mean():+z.2f} ± {stats.sem(errors):.2f}"
        rows.append([title, bias, percent([holds(estimate, truth) for estimate in estimates])])
    return rows


def choice(sweeps: int) -> None:
    """Print the bias that choosing among 32 equal candidates leaves in a test result."""
    print_table(["result", "bias (points)", "coverage"], choice_rows(sweeps))


def factor_row(
    title: str, samples: int, sweeps: int, seeds: int = 1, slope: float = 0, seed_slope: float = 0
) -> list[str]:
    """Measure the surrogate on the sampled points of the shipped `fusion_landscape`.

    Args:
        title: The row's title.
        samples: The number of points.
        sweeps: How many sweeps to simulate.
        seeds: The number of seeds.
        slope: The change in accuracy per standard deviation of the first ratio's logarithm.
        seed_slope: The standard deviation of each seed's own addition to that slope.
    """
    experiment = load_experiment("fusion_landscape", "quick")
    experiment = experiment.model_copy(update={"samples": samples})
    points, axes = list(one_of_each(plan(experiment, {})).values()), list(experiment.space)
    planted = next(axis for axis in axes if "ratios" in axis)
    x = stats.zscore(np.log([value_of(point, planted) for point in points]))

    rng, blocks = np.random.default_rng(0), blocks_of(np.arange(IMAGES))
    found, alarms = [], []
    for _ in range(sweeps):
        sweep, hardness = SimulatedSweep(), rng.normal(size=IMAGES)
        for seed, extra_slope in enumerate(seed_slope * rng.normal(size=seeds)):
            for point, position in zip(points, x, strict=True):
                accuracy = 0.75 + (slope + extra_slope) * position + 0.005 * rng.normal()
                sums = top1_sums(right_answers(hardness, accuracy, rng), blocks)
                sweep.add(point.name, sums, seed, settings=point.settings)
        named = {term.key for term in important(sweep.report(axes=axes).statistics)}
        found.append(planted in named)
        alarms.append(bool(named - {planted} if slope else named))
    return [title, percent(found) if slope else "–", percent(alarms)]


def factors(sweeps: int) -> None:
    """Print how often the surrogate finds a planted setting, and how often it names another."""
    # One run's noise is about 1.1 points, so a slope of 2.2 holds 80% of the variance.
    designs: list[tuple[str, int, dict[str, Any]]] = [
        ("16 points, no setting matters", 16, {}),
        ("16 points, one holds 80% of the variance", 16, {"slope": 0.022}),
        ("64 points, no setting matters", 64, {}),
        ("32 points, 3 seeds, each with a slope of its own", 32, {"seeds": 3, "seed_slope": 0.01}),
        ("32 points, 3 seeds, all with one slope", 32, {"seeds": 3, "slope": 0.01}),
    ]
    rows = (factor_row(title, samples, sweeps, **options) for title, samples, options in designs)
    print_table(["design", "found", "false alarms"], rows)


def detector_run(rng: np.random.Generator, images: int = 60) -> Estimate:
    """Draw one detector's mAP50, which is not a sum. A hard image loses its boxes together."""
    corners = np.array([[20.0 * k, 0, 20 * k + 10, 10] for k in range(5)])
    labels, box_counts = rng.integers(0, 2, (images, 5)), rng.integers(1, 5, images)
    logits = rng.normal(size=(images, 1)) + rng.normal(size=(images, 5))
    logits += 2 * (np.arange(5) < box_counts[:, None])
    scores = np.where(logits > 0, expit(logits), 0)
    detections = {"boxes": np.tile(corners, (images, 1, 1)), "labels": labels, "scores": scores}

    def score(rows: np.ndarray) -> dict[str, float]:
        truths = [(corners[: box_counts[i]], labels[i, : box_counts[i]]) for i in rows]
        chosen = {key: array[rows] for key, array in detections.items()}
        return score_boxes(chosen, truths, ("a", "b"), 0.5).metrics

    all_rows = np.arange(images)
    sweep = SimulatedSweep()
    sweep.add("a", jackknife({"map50": score(all_rows)["map50"]}, score, all_rows))
    return sweep.report().statistics.figures["a"]["map50"]


def mean_average_precision(sweeps: int) -> None:
    """Print the coverage of the jackknife's interval for mAP50."""
    rng = np.random.default_rng(0)
    runs = [detector_run(rng) for _ in range(sweeps // 2)]
    truth = np.mean([run.value for run in runs])
    covered = percent([holds(run, truth) for run in runs])
    print(f"\nmAP50 of one run on 60 images: {covered}% of {len(runs)} intervals cover the truth.")


PARTS = {
    "coverage": coverage,
    "stability": stability,
    "choice": choice,
    "factors": factors,
    "rotation": rotation,
    "until": until,
    "map": mean_average_precision,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sweeps", type=int, default=300)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    for name in args.only:
        PARTS[name](args.sweeps)
