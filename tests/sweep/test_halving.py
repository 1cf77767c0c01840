"""`--halving` stops poor variants, and leaves them able to go on."""

import pytest

import pvjax
from pvjax.errors import InputError
from pvjax.sweep.halving import fractions

pytestmark = pytest.mark.usefixtures("no_plots")

RATES = [1e-9, 2e-9, 0.03, 3e-9, 0.02, 4e-9]


def test_the_cuts_leave_two_or_three_variants():
    assert [fractions(n) for n in (1, 3, 4, 9)] == [[], [], [1 / 3], [1 / 3]]
    assert fractions(24) == pytest.approx([1 / 9, 1 / 3])


def test_losers_stop_and_can_be_resumed_to_the_result_of_a_full_run(tiny, tmp_path):
    grid = {"extends": str(tiny), "grid": {"train.learning_rate": RATES}, "train.epochs": 12}
    halved = pvjax.run(grid, workdir=tmp_path / "halved", halving=True)
    ends = {t.settings["train"]["learning_rate"]: (t.status, len(t.history)) for t in halved.trials}
    assert ends == {rate: ("done", 12) if rate > 1e-3 else ("stopped", 4) for rate in RATES}
    assert "2 of 6 trials done, 4 stopped" in str(halved) and not halved.trials[0].metrics
    assert pvjax.run(grid, workdir=tmp_path / "halved", halving=True).trials == halved.trials

    names = [halved.trials[0].name, halved.trials[2].name]
    resumed = pvjax.run(grid, workdir=tmp_path / "halved", only=names).trials
    for trial in pvjax.run(grid, workdir=tmp_path / "full", only=names).trials:
        [twin] = [other for other in resumed if other.dir == trial.dir]
        assert twin.history == [pytest.approx(row, abs=2e-3) for row in trial.history]
        assert (twin.status, twin.metrics) == ("done", pytest.approx(trial.metrics, abs=2e-3))


def test_a_sweep_that_needs_every_trial_is_refused(tiny, tmp_path):
    pair = {"extends": str(tiny), "seeds": 2, "ensembles": {"both": ["a"]}}
    with pytest.raises(InputError, match="--halving compares all variants"):
        pvjax.run(pair, workdir=tmp_path, halving=True)
