"""The commands that a launch advises must work as they are printed."""

import shlex

import pytest
from etils import epath

from pvjax.cli.output import suggest
from pvjax.report.results import Provenance
from pvjax.report.statistics import with_statistics


@pytest.fixture
def advice(tmp_path, capsys):
    """The arguments of each advised command, given the trials that have a model file."""

    def run(results, with_weights=(), launch=()):
        for trial in with_weights:
            (tmp_path / trial.dir).mkdir(exist_ok=True)
            (tmp_path / trial.dir / "model.safetensors").touch()
        suggest(with_statistics(results), epath.Path(tmp_path), launch)
        lines = capsys.readouterr().err.splitlines()
        return [shlex.split(line.partition(": ")[2])[1:] for line in lines]

    return run


def test_only_a_run_that_still_has_its_weights_is_advised(advice, sweep, tmp_path):
    results = sweep(scores={"best one": [0.9, 0.9], "other": [0.5, 0.5]})
    assert advice(results, with_weights=results.trials[2:]) == []
    expected = ["predict", str(tmp_path / results.trials[1].dir), "IMAGES"]
    assert advice(results, with_weights=results.trials[1:]) == [expected]


def test_the_users_modules_are_imported_for_their_model(advice, sweep, trial):
    settings = {"model": {"name": "nets:Net"}, "train": {"loss": "losses:focal"}}
    launch = Provenance(date="", command="pvjax launch --import registered", version="")
    results = sweep(trial("a", 0, 0.9, settings=settings), launches=[launch])
    ((*_, first, nets, second, registered),) = advice(results, with_weights=results.trials)
    assert [first, nets, second, registered] == ["--import", "nets", "--import", "registered"]


@pytest.mark.parametrize(
    ("given", "advised"),
    [("", "--seeds 3"), ("--seeds=1", "--seeds 3"), ("--set seeds=1 a=b", "--set seeds=3 a=b")],
)
def test_more_seeds_replace_those_that_were_given(advice, sweep, given, advised):
    results = sweep(scores={"a": [0.7], "b": [0.8]}, reference="a")
    assert advice(results, launch=["launch", *given.split()]) == [["launch", *advised.split()]]
