"""Which epoch's weights are kept, and when patience ends a trial."""

from math import nan
from types import SimpleNamespace

import numpy as np
import pytest

from pvjax.tasks.classify.task import Classification
from pvjax.tasks.config import TrainConfig
from pvjax.tasks.scores import Scores
from pvjax.train.progress import Progress


def follow(scores, metric="top1", warmup=0, **train):
    """Return the best and the last epoch of a trial whose validations give these scores."""
    config = TrainConfig(epochs=len(scores), warmup=warmup, **train)
    remaining, progress = iter(scores), Progress()
    task = SimpleNamespace(
        config=SimpleNamespace(train=config),
        steps_per_epoch=10,
        steps=lambda: 10 * len(scores),
        score=lambda split, predictions: Scores({metric: next(remaining)}),
        lower_is_better=lambda name: Classification.lower_is_better(Classification, name),
    )
    while not progress.has_ended(task):
        progress.add_validation(task, 10 * (len(progress.history) + 1), 1.0, np.zeros(1))
    return progress.best_epoch, len(progress.history)


@pytest.mark.parametrize(
    ("scores", "settings", "best", "last"),
    [
        ([0.5, 0.7, 0.7, 0.6], {}, 3, 4),
        ([0.5, 0.7, 0.7, 0.7, 0.9], {"patience": 2}, 2, 4),
        ([0.5, 0.2, 0.3], {"metric": "nll"}, 2, 3),
        ([0.5, 0.2, 0.3], {"metric": "ece"}, 2, 3),
        ([nan, 0.6, 0.8, nan], {}, 3, 4),
        ([nan, nan, nan, 0.6, 0.5], {"patience": 2}, 4, 5),
        ([0.5] * 5 + [0.9, 0.8, 0.8, 0.8, 1], {"patience": 2, "warmup": 0.4}, 6, 8),
        ([0.5] * 10, {"patience": 2, "warmup": 0.4}, 1, 6),
    ],
)
def test_the_best_epoch_and_the_last(scores, settings, best, last, capsys):
    assert follow(scores, **settings) == (best, last)
    assert not capsys.readouterr().err


def test_a_metric_that_is_never_a_number_keeps_the_last_weights_and_says_so(capsys):
    assert follow([nan] * 3, patience=1) == (3, 3)
    assert capsys.readouterr().err.count("top1 was not a finite number") == 1
