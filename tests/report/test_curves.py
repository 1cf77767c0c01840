"""Training curves, and how their lines are coloured."""

import numpy as np
import pytest

from pvjax.report.plots.colouring import colouring_of
from pvjax.report.plots.curves import training_curves
from pvjax.report.statistics import with_statistics
from pvjax.report.variants import variants_of


def colouring(results):
    results = with_statistics(results)
    return colouring_of(results, variants_of(results))


def panels(results):
    return {axes.get_title(): axes for axes in training_curves(colouring(results)).figure.axes}


def test_one_validation_still_gives_a_point_for_every_logged_step(sweep, trial):
    log = [{"step": step, "loss": 1 / step, "gradient_norm": 2.0} for step in range(10, 1001, 10)]
    history = [{"epoch": 4, "step": 1000, "train_loss": 0.1, "val_top1": 0.7}]
    drawn = panels(sweep(trial("a", 0, 0.7, history=history, log=log)))
    assert list(drawn) == ["Training loss", "Gradient norm"]
    expected = [[row["step"] / 250, row["loss"]] for row in log]
    assert drawn["Training loss"].lines[0].get_xydata() == pytest.approx(np.array(expected))


def test_sown_values_get_panels_though_only_one_variant_has_them(sweep, trial):
    gates = {10: 0.2, 20: float("nan"), 30: 0.6}
    log = [{"step": s, "loss": 1.0, "losses/$a": s, "metrics/gate": g} for s, g in gates.items()]
    row = {"epoch": 1, "step": 30, "train_loss": 1, "train_losses/$a": 20, "train_metrics/gate": 0}
    sown = trial("sown", 0, 0.7, history=[row], log=log, settings={"train": {"steps": 30}})
    drawn = panels(sweep(trial("plain", 0, 0.7), sown))
    assert drawn["Added loss: $a"].get_xlabel() == "Step"
    plain_line, sown_line = drawn["Logged metric: gate"].lines
    assert not len(plain_line.get_xdata())
    assert sown_line.get_xydata().tolist() == [[10, 0.2], [30, 0.6]]


def test_many_points_are_coloured_by_the_setting_that_matters_most(sweep, trial):
    rng = np.random.default_rng(0)
    idle, decisive, noise = rng.uniform(size=(3, 32))
    trials = []
    for i in range(32):
        settings = {"train": {"ema": idle[i], "warmup": decisive[i]}}
        top1 = 0.5 + 0.3 * decisive[i] + 0.01 * noise[i]
        trials.append(trial(f"p{i:03}", 0, top1, settings=settings))
    found = colouring(sweep(*trials, axes=["train.ema", "train.warmup"]))
    assert (found.scale_title, found.legend, len(found.variants)) == ("warmup", [], 32)
    brightness = np.array(found.colours)[:, 1]
    assert np.corrcoef(brightness, decisive)[0, 1] > 0.95

    few = colouring(sweep(*trials[:3], axes=["train.ema", "train.warmup"]))
    assert [name for name, _ in few.legend] == ["p000", "p001", "p002"]
