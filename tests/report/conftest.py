import numpy as np
import pytest

from pvjax.report.results import DataSummary, Results, TrialResult
from pvjax.report.statistics import with_statistics
from pvjax.tasks.group_sums import SampleSums, blocks_of, by_block


def _trial(name, seed, top1, *, val=None, classes=("clean", "cracked"), split_seed=0, **fields):
    data = DataSummary(
        name="elpv",
        fingerprint="0f3a9c",
        classes=list(classes),
        image_shape=(64, 64, 1),
        protocol="holdout",
        split_sizes={"train": 800, "val": 100, "test": 100},
        majority_top1=0.575,
        duplicate_groups=2,
        skipped=fields.pop("skipped", []),
    )
    defaults = {
        "status": "done",
        "dir": f"{name}-{seed}-{fields.get('fold')}",
        "model": "ctfnet_small",
        "params": 250_000,
        "gmacs": 0.012,
        "metrics": {"top1": top1, "top3": 1.0, "macro_f1": top1 - 0.1, "nll": 0.625},
        "validation": {"top1": top1 if val is None else val},
        "per_class": {c: {"precision": None, "recall": top1, "support": 50} for c in classes},
        "confusion": [[40, 10], [7, 43]],
        "history": [{"epoch": e, "step": 9 * e, "train_loss": 1 / e} for e in (1, 2)],
        "images_per_second": 1234.5,
        "settings": {"data": {"split_seed": split_seed}},
        "data": data,
        "environment": {"jax": "0.10.2"},
    }
    return TrialResult(name=name, seed=seed, **(defaults | fields))


@pytest.fixture(scope="session")
def trial():
    return _trial


@pytest.fixture(scope="session")
def sweep():
    """Results from trials, and from lists of top-1 by seed given as `scores`."""

    def build(*trials, scores=None, **fields):
        made = [
            _trial(n, s, top1) for n, row in (scores or {}).items() for s, top1 in enumerate(row)
        ]
        return Results(experiment="ablation", dataset="elpv", trials=[*made, *trials], **fields)

    return build


@pytest.fixture(scope="session")
def tallied():
    """Results with statistics, from each variant's figure by seed and image.

    Folds deal the groups out in turn, and the first variant is the default reference.
    """

    def build(scores, *, groups=None, folds=1, metric="top1", without=(), reference="", **fields):
        trials, metric_sums = [], {}
        for name, seeds in scores.items():
            for seed, values in enumerate(np.array(seeds, float)):
                own = np.arange(len(values)) if groups is None else groups
                for fold in range(folds):
                    test = own % folds == fold
                    figures = {metric: values[test].mean()}
                    trial = _trial(name, seed, 0, fold=fold if folds > 1 else None, **fields)
                    trial.metrics = trial.validation = figures
                    summed = by_block(SampleSums.of_mean(values[test]), blocks_of(own)[test])
                    if (name, seed, fold) not in without:
                        trials.append(trial)
                        metric_sums[trial.dir] = {metric: summed}
        reference = reference or trials[0].name
        results = Results(experiment="x", dataset="elpv", reference=reference, trials=trials)
        return with_statistics(results, lambda trial: metric_sums[trial.dir])

    return build
