"""Sampled and tuned sweeps, and sweeps that grow."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pvjax
from pvjax.cli import main
from pvjax.errors import InputError
from pvjax.sweep.experiment import Range, load_experiment
from pvjax.sweep.plan import plan, select
from pvjax.sweep.sampling import sample_points
from pvjax.sweep.sweep import Sweep

pytestmark = pytest.mark.usefixtures("no_plots")

SPACE = {
    "model.options.ratios.0": {"min": 0.03, "max": 1, "log": True},
    "model.options.ratios.3": {"min": 0, "max": 1},
    "model.options.depth": {"min": 1, "max": 4},
}


def planned(**entries):
    return plan(load_experiment(entries, "quick"), {})


def test_samples_fill_their_ranges_evenly_and_more_only_add_trials():
    trials = planned(space=SPACE, samples=64)
    first, second, _, last = np.array([t.config.model.options["ratios"] for t in trials]).T
    assert stats.kstest(first, stats.loguniform(0.03, 1).cdf).statistic < 0.02
    assert stats.kstest(last, "uniform").statistic < 0.02
    assert set(second) == {0.25}
    assert np.bincount([t.config.model.options["depth"] for t in trials]).tolist() == [0, *[16] * 4]
    assert planned(space=SPACE, samples=20) == trials[:20]


@pytest.mark.parametrize("samples", [8, 16, 32, 64])
def test_half_as_many_axes_as_samples_never_move_together(samples):
    space = {f"axis{number}": list(range(64)) for number in range(samples // 2)}
    points = sample_points(load_experiment({"space": space, "samples": samples}, "quick"))
    values = np.array([list(point.values()) for point in points.values()])
    identity = np.eye(len(space))
    assert abs(np.corrcoef(values.T) - identity).max() < 0.26
    np.testing.assert_allclose(np.corrcoef(values.T < 32), identity, atol=1e-9)


def test_an_argument_that_is_declared_an_integer_is_sampled_as_one():
    optimizer = {"train.optimizer": ["optax.contrib:schedule_free_adamw"]}
    space = {
        "train.optimizer_options.warmup_steps": {"min": 1, "max": 4},
        "train.optimizer_options.b2": {"min": 0, "max": 1},
    }
    trials = planned(grid=optimizer, space=space, samples=4)
    options = [dict(trial.config.train.optimizer_options) for trial in trials]
    assert sorted(option["warmup_steps"] for option in options) == [1, 2, 3, 4]
    assert all(0 < option["b2"] < 1 for option in options)


def test_a_stored_sweep_keeps_its_points_as_it_grows(tiny, tmp_path):
    """The expected points are those that pvjax 0.3 drew."""
    keys = ("train.ema", "train.momentum", "train.warmup", "train.label_smoothing")
    space = {key: {"min": 0.1, "max": 0.9} for key in keys}

    def opened(workdir, samples, **fields):
        experiment = load_experiment({"extends": tiny, "space": space, "samples": samples}, "quick")
        launch = Sweep(experiment.model_copy(update=fields), "quick").open(str(workdir))
        launch.running.close()
        return [trial.config.train.label_smoothing for trial in launch.trials]

    released = [0.6402, 0.2402, 0.8402, 0.4402, 0.3402, 0.7402, 0.1402, 0.5402]
    opened(tmp_path / "old", 4, sampler=1)
    (tmp_path / "old/a,p000_seed0/checkpoints/4").mkdir(parents=True)
    stored = json.loads((path := tmp_path / "old/sweep.json").read_bytes())
    del stored["sampler"]
    path.write_text(json.dumps(stored | {"format_version": 3, "begun_by": "0.3.0"}))
    for _ in range(2):
        assert opened(tmp_path / "old", 8) == released
    assert opened(tmp_path / "new", 8) != released


@given(st.floats(1e-9, 1e6), st.floats(1e-3, 1e3), st.floats(0, 1, exclude_max=True), st.booleans())
def test_a_value_stays_within_its_range(low, width, fraction, log):
    axis = Range(min=low, max=low * (1 + width), log=log)
    assert axis.min <= axis.at(fraction) <= axis.max


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"space": {"train.ema": {"min": 0.5, "max": 0.1}}, "samples": 2}, "needs min < max"),
        ({"space": {"train.ema": {"min": 0, "max": 0.9, "log": True}}, "samples": 2}, "0 < min"),
        ({"space": {"train.ema": {"min": 0}}, "samples": 2}, "max"),
        ({"space": {"train.ema": 0.5}, "samples": 2}, "Give a list of values, or a range"),
        ({"space": {"train.ema": [0, 0.5]}}, r"both \[space\] and `samples`"),
        ({"grid": {"train.ema": [0]}, "tune": {"train.ema": [0]}}, "Keep one"),
        ({"grid": {"model.options.ratios.4": [1]}}, "no element of model.options.ratios"),
        ({"space": {"train.ema": [0, 0.5]}, "samples": 10**9}, "over 100,000 trials"),
    ],
)
def test_a_bad_design_is_refused(entries, message):
    with pytest.raises(InputError, match=message):
        planned(**entries)


def test_only_takes_patterns():
    trials = planned(grid={"model.options.depth": [1, 2], "model.options.ratios.1": [0, 1]})
    names = [trial.name for trial in select(trials, ["depth=1,*"], None)]
    assert names == ["depth=1,ratios.1=0", "depth=1,ratios.1=1"]


def test_a_dry_run_ends_with_its_totals(tmp_path, capsys):
    grid = "train.weight_decay = [0, 0.1]\ntrain.label_smoothing = [0, 0.1]\naugment.shift = [1, 2]"
    (tmp_path / "a.toml").write_text(f"[grid]\n{grid}")
    assert main(["launch", "--exp", str(tmp_path / "a.toml"), "--dry-run", "--seeds", "3"]) == 0
    assert "Trials: 24. Compilations: 2. Disk: about" in capsys.readouterr().err


def test_a_new_axis_reuses_what_is_done_and_two_workdirs_compare(tiny, tmp_path, capsys):
    (before,) = pvjax.run(tiny, workdir=tmp_path / "a").trials
    tuned = {"extends": tiny, "name": "tiny", "tune": {"train.learning_rate": [1e-9, 0.03]}}
    slow, reused = (results := pvjax.run(tuned, workdir=tmp_path / "a")).trials
    assert (reused.dir, reused.train_seconds) == (before.dir, before.train_seconds)
    assert (reused.name, slow.variant) == ("a,learning_rate=0.03", "a")
    assert results.statistics.figures["a"]["top1"].value == before.metrics["top1"]

    pvjax.run(tiny, workdir=tmp_path / "b", overrides={"train.learning_rate": 1e-9})
    capsys.readouterr()
    folders = [str(tmp_path / name) for name in ("a", "b", "both")]
    assert main(["report", *folders[:2], "--out", folders[2], "--format", "json"]) == 0
    (difference,) = json.loads(capsys.readouterr().out)["differences"]["b"]
    change = slow.metrics["top1"] - before.metrics["top1"]
    assert difference["change"]["value"] == pytest.approx(change)
    assert main(["report", *folders[:2], "--out", folders[0]]) == 2


def test_only_the_best_and_the_reference_keep_their_weights(tiny, stripes, tmp_path):
    rates = {"reference": 1e-9, "poor": 1e-8, "good": 0.03}
    variants = {name: {"train.learning_rate": rate} for name, rate in rates.items()}
    experiment = {"extends": tiny, "variants": variants, "reference": "reference"}
    for _ in range(2):
        trials = pvjax.run(experiment | {"run.keep": "best"}, workdir=tmp_path).trials
        for pattern in ("*/model.safetensors", "*/checkpoints/[0-9]*"):
            kept = {path.relative_to(tmp_path).parts[0] for path in tmp_path.glob(pattern)}
            assert kept == {"reference_seed0", "good_seed0"}
        assert len(list(tmp_path.glob("*/predictions.npz"))) == 3
    scored = pvjax.load(tmp_path / "good_seed0").evaluate(str(stripes), None, None)
    assert scored.document["metrics"]["top1"] == trials[2].metrics["top1"] > 0.8
