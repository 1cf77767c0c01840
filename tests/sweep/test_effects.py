"""A setting that cannot change the results is named before training, and no other is."""

import shutil

import flax.linen as nn
import optax
import pytest

from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.sweep import Sweep


class Net(nn.Module):
    """Only `width`, `dropout` and `gain` are read."""

    knobs = ("gain", "unread_gain")

    classes: int
    width: int = 4
    dropout: float = 0.0
    unread: str = "a"
    gain: float = 1.0
    unread_gain: float = 1.0

    @nn.compact
    def __call__(self, x, train=False):
        x = nn.Dense(self.width)(x.mean((1, 2)))
        x = nn.Dropout(self.dropout, deterministic=not train)(x)
        return self.gain * nn.Dense(self.classes)(x)


CACHED = {"model.name": "thermalnet", "model.freeze": "stem", "augment.rotate": 10}


def descent(learning_rate, momentum=0.5, unread=1):
    return optax.sgd(learning_rate, momentum)


def sampled(key):
    """No two variants are equal, since each has a learning rate of its own."""
    space = {key: {"min": 0.1, "max": 0.5}, "train.learning_rate": {"min": 0.01, "max": 0.1}}
    return {"space": space, "samples": 8}


@pytest.fixture
def warnings_for(stripes, tmp_path, capsys):
    def warnings_for(entries, overrides=None, data=stripes):
        experiment = load_experiment({"model.name": Net} | entries, "quick")
        Sweep(experiment, "quick", overrides, data).open(str(tmp_path / "run")).running.close()
        return [line for line in capsys.readouterr().err.splitlines() if "warning" in line]

    return warnings_for


@pytest.mark.parametrize(
    ("entries", "key"),
    [
        (sampled("model.options.unread_gain"), "model.options.unread_gain"),
        (sampled("distill.weight"), "distill.weight"),
        ({"grid": {"augment.hue": [0, 0.2]}}, "augment.hue"),
        ({"grid": {"train.muon_channels": [8, 16]}}, "train.muon_channels"),
        ({"tune": {"train.eval_every": [10, 20], "train.epochs": [2, 3]}}, "train.eval_every"),
        ({"grid": {"data.channels": [None, 1]}}, "data.channels"),
        ({"variants": {"a": {}, "b": {"augment.hue": 5, "train.epochs": 2}}}, "augment.hue"),
        ({"model.options.unread": "b"}, "model.options.unread"),
        ({"data.folds": 3, "data.test_fraction": 0.2}, "data.test_fraction"),
        ({"data.size": [16, 16], "data.max_side": 32}, "data.max_side"),
        (CACHED | {"train.views": 2, "test.flips": "mirror"}, "augment.rotate"),
        ({"data.max_train": 1000}, "data.max_train"),
        ({"data.fill_to": 5}, "data.fill_to"),
        ({"train.class_weights": 0.5}, "train.class_weights"),
        (
            {"train.optimizer": descent, "train.optimizer_options": {"momentum": 0.5, "unread": 3}},
            "train.optimizer_options.unread",
        ),
    ],
)
def test_a_setting_without_effect_is_named_once(warnings_for, entries, key):
    assert warnings_for(entries) == [f"warning: {key} has no effect on this task, model and data."]


@pytest.mark.parametrize(
    "entries",
    [
        sampled("model.options.gain"),
        CACHED | {"train.views": 2},
        {"grid": {"train.label_smoothing": [0, 0.2], "augment.zoom": [0, 0.1]}},
        {"grid": {"train.optimizer": ["sgd", "muon"]}, "train.muon_channels": 4},
        {"model.options": {"width": 5, "dropout": 0.1}, "augment.mirror": False, "augment.hue": 0},
        {"train.loss": "focal", "train.loss_options.gamma": 2.0, "test.flips": "all"},
        {"data": {"channels": 1, "max_train": 20, "fill_to": 40, "split_seed": 1}},
        {"train": {"dtype": "auto", "eval_every": 10, "warmup": 0}},
    ],
)
def test_a_setting_that_is_followed_draws_no_warning(warnings_for, entries):
    assert warnings_for(entries) == []


def test_an_axis_that_set_overrides_is_named(warnings_for):
    [warning] = warnings_for(sampled("train.momentum"), {"train.momentum": 0.1})
    assert "--set gives all variants one train.momentum" in warning


def test_variants_that_are_one_computation_are_named(warnings_for):
    [warning] = warnings_for({"grid": {"data.max_train": [20, 1000, 2000]}})
    assert "max_train=1000 = max_train=2000 are the same computation" in warning


def test_axes_that_move_together_are_named(warnings_for):
    [warning] = warnings_for(sampled("model.options.gain") | {"samples": 2})
    assert "cannot be told apart: model.options.gain with train.learning_rate (1.00)" in warning


def test_a_band_that_the_data_lacks_is_named(warnings_for, stripes, tmp_path):
    scenes = shutil.copytree(stripes / "down", tmp_path / "scenes")
    for image in list(scenes.iterdir()):
        image.with_suffix(".txt").write_text("0 0.5 0.5 0.6 0.6")
    entries = {"model.name": "mfnet_small", "grid": {"data.modality": ["visible", "thermal"]}}
    assert "data.modality has no effect" in "".join(warnings_for(entries, data=scenes))


def test_a_batch_norm_that_sees_one_value_is_named(warnings_for):
    entries = {"data.size": [16, 16], "model.name": "vgg11_small", "train.batch_size": 1}
    [warning] = warnings_for(entries)
    assert "one value per channel" in warning


def test_the_ratio_of_a_stage_with_a_fusion_module_is_named(warnings_for):
    options = {"fusion": ["ratio", "cross_attention", "ratio", "ratio"], "depth": 0, "cnn": False}
    grid = {"model.options.ratios.0": [0.1, 0.9], "model.options.ratios.1": [0.1, 0.9]}
    entries = {"model.name": "ctfnet_tiny", "model.options": options, "grid": grid}
    named, twins = warnings_for(entries | {"train.optimizer": "sgd"})
    assert "model.options.ratios.1 has no effect" in named
    assert "(and 1 more group) are the same computation" in twins
