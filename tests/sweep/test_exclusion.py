"""`exclude` leaves out the points that have all values of one of its rules."""

import itertools

import pytest

from pvjax.errors import InputError
from pvjax.sweep.experiment import load_experiment, parse_assignments
from pvjax.sweep.plan import plan
from pvjax.sweep.sweep import Sweep

GRID = {"grid": {"train.epochs": [0, 2], "train.batch_size": [8, 16]}}


def names(experiment, *assignments):
    sweep = Sweep(load_experiment(experiment, "quick"), "quick", parse_assignments(assignments))
    return [trial.name for trial in plan(sweep.experiment, sweep.overrides)]


def test_a_rule_needs_all_its_values_and_an_excluded_point_need_not_be_valid(tmp_path):
    (tmp_path / "x.toml").write_text(
        'exclude = [{ train.epochs = 0 }, { "train.epochs" = 2, "train.batch_size" = 16 }]\n'
        "grid.train = { epochs = [0, 2, 3], batch_size = [8, 16] }\n"
    )
    kept = [pair for pair in itertools.product([2, 3], [8, 16]) if pair != (2, 16)]
    assert names(tmp_path / "x.toml") == [f"epochs={e},batch_size={b}" for e, b in kept]
    with pytest.raises(InputError, match="epochs=0"):
        names(GRID)
    assert len(names(GRID, "exclude=[{train.epochs=0}]")) == 2


def test_a_rule_sees_variants_defaults_elements_and_overrides():
    experiment = {
        "model.name": "ctfnet_tiny",
        "variants": {"plain": {}, "cbam": {"model.options.cbam": True}},
        "grid": {"model.options.ratios": [[0.5, 1, 1, 1], [1, 1, 1, 1]]},
    }
    rule = {"model.options.cbam": False, "model.options.ratios.0": 0.5}
    everything = names(experiment)
    assert names(experiment | {"exclude": [rule]}) == everything[1:]
    assert names(experiment | {"exclude": [rule]}, "model.options.cbam=true") == everything
    assert names(experiment | {"exclude": [{"variant": "cbam"}]}) == everything[:2]


def test_sampled_points_keep_their_names_and_folds():
    space = {"train.batch_size": [8, 16], "train.learning_rate": {"min": 0.001, "max": 0.1}}
    experiment = {"space": space, "samples": 8, "data.folds": 3, "rotate_folds": True}
    everything = plan(load_experiment(experiment, "quick"), {})
    fewer = plan(load_experiment(experiment | {"exclude": [{"train.batch_size": 8}]}, "quick"), {})
    assert fewer == [trial for trial in everything if trial.config.train.batch_size == 16]


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ([{"train.epoch": 0}], "Did you mean 'train.epochs'"),
        ([{}], "is empty"),
        ([{"train.epochs": 0}, {"train.epochs": 2}], "leaves out every point"),
        ({"train.epochs": 0}, "exclude"),
    ],
)
def test_a_bad_rule_is_refused(rules, message):
    with pytest.raises(InputError, match=message):
        names(GRID | {"exclude": rules})


def test_a_rule_that_matches_nothing_draws_a_warning(tiny, capsys):
    experiment = {"extends": str(tiny), "exclude": [{"train.epochs": 99}]}
    assert len(Sweep(load_experiment(experiment, "quick"), "quick").dry_run()) == 1
    assert "no point has train.epochs = 99" in capsys.readouterr().err


def test_a_point_that_loses_its_reference_draws_a_warning(tiny, capsys):
    experiment = {
        "extends": str(tiny),
        "variants": {"a": {}, "b": {"train.weight_decay": 0.5}},
        "reference": "a",
        "grid": {"train.learning_rate": [0.01, 0.1]},
        "exclude": [{"variant": "a", "train.learning_rate": 0.1}],
    }
    Sweep(load_experiment(experiment, "quick"), "quick").dry_run()
    warnings = " ".join(capsys.readouterr().err.split())
    assert "no reference at the point of b,learning_rate=0.1," in warnings
