"""Measure how much top-1 an ensemble of a variant's seeds adds to those seeds alone.

python benchmarks/ensemble_gain.py WORKDIR VARIANT VARIANT ...

Each variant gives one ensemble, so the variants are the repeats. They must share one test split.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import stats


def gains_per_image(workdir: Path, variant: str) -> np.ndarray:
    """Return each test image's share of the gain, in points. Their mean is the gain."""
    trials = [np.load(path) for path in workdir.glob(f"{variant}_seed*/predictions.npz")]
    if len(trials) < 2:
        raise SystemExit(f"{workdir} has fewer than two finished seeds of {variant}.")
    logits, labels = np.array([trial["test"] for trial in trials]), trials[0]["labels.test"]
    ensemble_is_right = logits.mean(axis=0).argmax(axis=1) == labels
    seed_is_right = logits.argmax(axis=2) == labels
    return 100 * (ensemble_is_right - seed_is_right.mean(axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("variants", nargs="+")
    args = parser.parse_args()
    if len(args.variants) < 2:
        parser.error("an interval needs at least two variants")

    gains = np.array([gains_per_image(args.workdir, variant) for variant in args.variants])
    for variant, gain in zip(args.variants, gains.mean(axis=1), strict=True):
        print(f"{variant}: {gain:+.1f}")

    # Adding both errors counts some noise twice, so the interval errs on the wide side.
    error = np.hypot(stats.sem(gains.mean(axis=0)), stats.sem(gains.mean(axis=1)))
    low, high = stats.t.interval(0.95, len(gains) - 1, gains.mean(), error)
    print(f"mean: {gains.mean():+.1f} [{low:+.1f}, {high:+.1f}]")


if __name__ == "__main__":
    main()
