"""Simulate the two designs that save trials: `rotate_folds` and `--until`.

Run them with `python benchmarks/intervals.py --only rotation until`.
"""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from simulated_sweeps import IMAGES, SimulatedSweep, percent, print_table, right_answers, top1_sums

from pvjax.report.results import Share
from pvjax.report.settings import value_of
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
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.plan import Trial, plan
from pvjax.tasks.group_sums import BLOCKS, blocks_of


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
