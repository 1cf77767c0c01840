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
import bisect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit, ndtri

from pvjax.data.config import DataConfig
from pvjax.data.splits import split
from pvjax.report.factors import important
from pvjax.report.results import Estimate, Results, Share, TrialResult
from pvjax.report.settings import value_of
from pvjax.report.statistics import with_statistics
from pvjax.report.stats.bootstrap import Resampled, all_weights
from pvjax.report.stats.intervals import Noise
from pvjax.report.stats.measurement import Measurement
from pvjax.report.stats.sequential import (
    EQUIVALENT,
    TEST_SET_TOO_SMALL,
    Finding,
    SequentialTest,
    looks_until,
)
from pvjax.report.variants import best, variants_of
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.plan import Trial, one_of_each, plan
from pvjax.tasks.classify.metrics import class_sums
from pvjax.tasks.detect.metrics import score_boxes
from pvjax.tasks.group_sums import BLOCKS, GroupSums, SampleSums, blocks_of, by_block, jackknife

CLASS_PRIORS = [0.55, 0.25, 0.14, 0.06]
FEATURES = 8
IMAGES = 1000
"""The number of test images in the parts that draw right answers without training anything."""


@dataclass
class SimulatedSweep:
    """Collects simulated trials, and hands them to the report."""

    trials: list[TrialResult] = field(default_factory=list)
    sums: dict[str, dict[str, GroupSums]] = field(default_factory=dict)

    def add(self, name: str, sums: dict[str, GroupSums], seed: int = 0, **fields: Any) -> None:
        """Add a finished trial. The report reads its test metrics from `sums` alone."""
        folder = str(len(self.trials))
        self.sums[folder] = sums
        unused: dict[str, Any] = {"model": "simulated", "params": 0, "gmacs": 0}
        fields |= unused | {"metrics": dict.fromkeys(sums, 0.0)}
        self.trials.append(TrialResult(name=name, seed=seed, dir=folder, status="done", **fields))

    def report(self, **fields: Any) -> Results:
        """Compute the statistics, with these further fields of `Results`."""
        results = Results(experiment="simulated", dataset="synthetic", trials=self.trials, **fields)
        return with_statistics(results, lambda trial: self.sums[trial.dir])


def top1_sums(is_right: np.ndarray, blocks: np.ndarray) -> dict[str, GroupSums]:
    """Turn whether each test image was classified correctly into a trial's sums."""
    return {"top1": by_block(SampleSums.of_mean(is_right.astype(float)), blocks)}


def right_answers(hardness: np.ndarray, accuracy: float, rng: np.random.Generator) -> np.ndarray:
    """Draw a run with this true accuracy. All runs tend to fail on the same hard images."""
    return 0.9 * hardness + 0.19**0.5 * rng.normal(size=len(hardness)) < ndtri(accuracy)


def holds(estimate: Estimate, truth: float) -> bool:
    """Tell whether an estimate's interval holds the truth."""
    low, high = estimate.interval or (estimate.value, estimate.value)
    return low <= truth <= high


def percent(values: Any) -> str:
    """Format the mean of fractions or booleans in percent."""
    return f"{100 * np.mean(values):z.1f}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a Markdown table, each row as soon as it is computed."""
    print(f"\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for cells in rows:
        print(f"| {' | '.join(cells)} |", flush=True)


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


def landscape_shares(
    rng: np.random.Generator, points: list[Trial], axes: list[str], effect: float
) -> list[dict[str, Share]]:
    """Draw every point on all five folds, and analyse that and the rotated design within it.

    Depth moves the accuracy by `effect` in all, and the third ratio by a quarter of that.

    Returns:
        Each setting's share by its key: from all folds, and from each point's own.
    """
    depth = np.array([value_of(point, "model.options.depth") for point in points])
    ratio = np.log([value_of(point, "model.options.ratios.2") for point in points])
    accuracies = 0.78 + effect * (np.array([0, 0.75, 1])[depth - 1] + ratio / np.ptp(ratio) / 4)

    full, rotated = SimulatedSweep(), SimulatedSweep()
    blocks = blocks_of(np.arange(IMAGES))
    for fold in range(5):
        hardness, fold_luck = rng.normal(size=IMAGES // 5), 0.02 * rng.normal()
        for point, accuracy in zip(points, accuracies, strict=True):
            is_right = right_answers(hardness, accuracy + fold_luck + 0.005 * rng.normal(), rng)
            sums = top1_sums(is_right, blocks[fold::5])
            full.add(point.name, sums, fold=fold, settings=point.settings)
            if fold == point.fold:
                rotated.add(point.name, sums, fold=fold, settings=point.settings)
    own_folds = {point.name: point.fold for point in points}
    reports = full.report(axes=axes), rotated.report(axes=axes, rotation=own_folds)
    return [{term.key: term for term in report.statistics.factors} for report in reports]


def rotation_row(title: str, effect: float, sweeps: int) -> list[str]:
    """Measure `rotate_folds` on the points of `fusion_landscape` at the medium scale."""
    experiment = load_experiment("fusion_landscape", "medium")
    points, axes = plan(experiment, {}), list(experiment.space)
    planted = {"model.options.depth", "model.options.ratios.2"} if effect else set()

    rng = np.random.default_rng(0)
    depth_shares, inside, covered, alarms = [], [], [], []
    for _ in range(sweeps):
        full, rotated = landscape_shares(rng, points, axes, effect)
        depth_shares.append([shares["model.options.depth"].share for shares in (full, rotated)])
        inside.append([full[key].low <= rotated[key].share <= full[key].high for key in axes])
        covered.append([rotated[key].low <= full[key].share <= rotated[key].high for key in axes])
        alarms.append(any(rotated[key].low > 0 for key in axes if key not in planted))
    columns = [*np.transpose(depth_shares), covered, inside, np.all(inside, axis=1), alarms]
    return [title, *map(percent, columns)]


def rotation(sweeps: int) -> None:
    """Print how the rotated design's shares compare with the full design's."""
    header = ["design", "depth, full", "depth, rotated", "covered"]
    header += ["inside", "all six inside", "false alarms"]
    designs = [("depth is worth 9 points", 0.09), ("no setting matters", 0)]
    print_table(header, (rotation_row(title, effect, sweeps // 10) for title, effect in designs))


@dataclass(frozen=True)
class Ablation:
    """Variants that are compared with a reference of 85% accuracy, to a margin of one point.

    Attributes:
        name: The row's title.
        changes: Each variant's true difference from the reference, in points.
        images: The number of test images.
        unstable: How many variants, from the last, have runs that vary by 2 points and not 0.5.
    """

    name: str
    changes: tuple[float, ...]
    images: int = 2 * BLOCKS
    unstable: int = 0


MARGIN = 1.0
MAX_SEEDS = 32
ABLATIONS = [
    Ablation("mixed: −8, −4, −2, 0, 0, +2", (-8, -4, -2, 0, 0, 2)),
    Ablation("mostly clear: −8, −5, −3, −2, 0, +3", (-8, -5, -3, -2, 0, 3)),
    Ablation(
        "mostly small: −4.4, −3.2, −2.7, −0.8, −0.4, −0.3", (-4.4, -3.2, -2.7, -0.8, -0.4, -0.3)
    ),
    Ablation("six equal variants", (0,) * 6),
    Ablation("six equal variants, two unstable", (0,) * 6, unstable=2),
    Ablation("six at the margin: ±1", (1, -1) * 3),
    Ablation("one equal variant", (0,)),
    Ablation("one at the margin: +1", (1,)),
    Ablation("mixed, on 256 images", (-8, -4, -2, 0, 0, 2), images=256),
]


def draw_changes(ablation: Ablation, rng: np.random.Generator) -> np.ndarray:
    """Draw every seed of every variant, and return its change from the reference.

    Each variant has images that it finds hard with every seed, so that seeds cannot remove all
    noise. The runs are resampled in one product, with the report's own weights, which is quicker.

    Returns:
        The changes as measured and in each resample. `[variants, seeds, 1 + resamples]`.
    """
    variants, images = 1 + len(ablation.changes), ablation.images
    spreads = np.where(np.arange(variants) >= variants - ablation.unstable, 0.02, 0.005)
    accuracy = 0.85 + np.array([0, *ablation.changes])[:, None] / 100
    accuracy = accuracy + spreads[:, None] * rng.normal(size=(variants, MAX_SEEDS))
    hardness = 0.9**0.5 * rng.normal(size=images)
    hardness = hardness + 0.02**0.5 * rng.normal(size=(variants, 1, images))
    hardness = hardness + 0.08**0.5 * rng.normal(size=(variants, MAX_SEEDS, images))
    is_right = hardness < ndtri(accuracy)[..., None]

    blocks = min(images, BLOCKS)
    weights = all_weights()[:blocks].astype(np.float32)
    by_block = is_right.reshape(variants * MAX_SEEDS, -1, blocks).mean(1, dtype=np.float32)
    scores = (by_block @ weights / weights.sum(0)).reshape(variants, MAX_SEEDS, -1)

    return scores[1:] - scores[0]


def measured(by_seed: np.ndarray, images: int) -> Measurement:
    """Measure a change in top-1 from its values `[seeds, 1 + resamples]`, as the report does."""
    pooled = by_seed.mean(0)
    resampled = Resampled(pooled, by_seed, by_fold=pooled[None], groups=min(images, BLOCKS))
    return Measurement(
        resampled, Noise.of(resampled), has_sums=True, is_proportion=True, counts_images=True
    )


def conclude(changes: np.ndarray, images: int, looks: Sequence[int]) -> list[Finding]:
    """Test one sweep at these looks. A single look is the fixed design."""
    by_name = {str(index): by_seed for index, by_seed in enumerate(changes)}
    test = SequentialTest(len(by_name), looks, MARGIN / 100)
    for seeds in looks:
        open_names = filter(test.is_open, by_name)
        test.look(seeds, {name: measured(by_name[name][:seeds], images) for name in open_names})
    return [test.findings[name] for name in by_name]


def until_row(ablation: Ablation, sweeps: int) -> list[str]:
    """Measure `--until` on one kind of ablation, and find the fixed design of the same power."""
    rng, truth = np.random.default_rng(0), np.array(ablation.changes)
    is_true = {"better": truth > 0, "worse": truth < 0, EQUIVALENT: abs(truth) < MARGIN}
    all_changes = [draw_changes(ablation, rng) for _ in range(sweeps)]

    def power(findings: list[list[Finding]]) -> float:
        verdicts = np.array([[finding.verdict for finding in row] for row in findings])
        return sum(np.mean((verdicts == verdict) & right) for verdict, right in is_true.items())

    def fixed_power(seeds: int) -> float:
        return power([conclude(changes, ablation.images, [seeds]) for changes in all_changes])

    findings = [
        conclude(changes, ablation.images, looks_until(MAX_SEEDS)) for changes in all_changes
    ]
    verdicts = np.array([[finding.verdict for finding in row] for row in findings])
    cells = [ablation.name]
    for verdict, right in is_true.items():
        cells.append(percent(((verdicts == verdict) & ~right).any(1)))

    # The reference runs as many seeds as the variant that needs the most.
    seeds = np.array([[finding.seeds for finding in row] for row in findings])
    trials = np.mean(seeds.sum(1) + seeds.max(1))
    fixed_seeds = bisect.bisect_left(range(MAX_SEEDS), power(findings), lo=2, key=fixed_power)
    fixed_trials = fixed_seeds * (len(truth) + 1)
    cells += [percent(verdicts == TEST_SET_TOO_SMALL), percent(power(findings))]
    return [*cells, f"{trials:.0f}", str(fixed_trials), f"{trials / fixed_trials:.2f}"]


def until(sweeps: int) -> None:
    """Print the false verdicts, the power and the cost of `--until 1.0 --seeds 32`."""
    header = ["true changes (points)", "false better", "false worse", "false equivalent"]
    header += ["given up", "power", "trials", "fixed design", "ratio"]
    print_table(header, (until_row(ablation, sweeps) for ablation in ABLATIONS))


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
