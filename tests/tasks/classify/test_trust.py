"""Calibration, the two analyses, the gallery and distillation."""

import json
import shutil

import hypothesis.strategies as st
import numpy as np
import pytest
from hypothesis import given
from scipy import optimize, special
from scipy.special import softmax
from scipy.stats import entropy

import pvjax
from pvjax.data.corrupt import CONDITIONS
from pvjax.errors import InputError
from pvjax.tasks.classify.analyses import OPEN_SET, ROBUSTNESS, open_set, robustness
from pvjax.tasks.classify.calibration import calibrate, is_other
from pvjax.tasks.classify.config import Config
from pvjax.tasks.classify.objective import ClassObjective
from pvjax.tasks.classify.task import Classification
from pvjax.weights.model_file import Calibration, read_model


@given(st.floats(0.2, 5), st.integers(0, 100))
def test_calibration_recovers_a_known_temperature(temperature, seed):
    rng = np.random.default_rng(seed)
    true = rng.normal(0, 2, (4000, 5))
    labels = (true + rng.gumbel(size=true.shape)).argmax(1)
    fitted = calibrate(true * temperature, labels)
    assert fitted.temperature == pytest.approx(temperature, rel=0.1)
    assert is_other(true * temperature, fitted).mean() == pytest.approx(0.05, abs=0.001)


def test_a_small_validation_split_loses_as_few_new_images_as_a_large_one():
    rng, lost = np.random.default_rng(0), []
    for _ in range(300):
        logits = rng.normal(0, 2, (221, 5))
        lost.append(is_other(logits[21:], calibrate(logits[:21], logits[:21].argmax(1))).mean())
    assert np.mean(lost) == pytest.approx(0.05, abs=0.01)


def test_a_few_flawless_images_do_not_make_a_model_certain():
    assert 0.9 < calibrate(np.tile([3.0, 0], (9, 1)), np.zeros(9, int)).threshold < 0.96


def test_open_set_figures_by_hand():
    def logits(*tops):
        return np.log([[top] + [(1 - top) / 4] * 4 for top in tops])

    known, unknown = logits(0.9, 0.9, 0.5, 0.25), logits(0.28, 0.55)
    table = open_set(
        known, np.array([0, 0, 0, 1]), unknown, Calibration(temperature=1, threshold=0.6)
    )
    assert list(table["paper's rule"].values()) == pytest.approx([0.5, 0.25, 5 / 8, 0.95 / 4])
    assert list(table["fitted rule"].values())[:2] == [1, 0.5]


def test_robustness_is_the_change_from_clean_by_class():
    correct = np.ones((4, 1 + len(CONDITIONS)), bool)
    correct[0, -1] = correct[3] = False
    table = robustness(correct, np.array([0, 0, 2, 2]), ("a", "absent", "c"))
    assert table["clean"] == {"All classes": 0.75, "a": 1, "c": 0.5}
    assert table["rain"] == {"All classes": -0.25, "a": -0.5, "c": 0}


def test_trials_and_ensembles_are_calibrated_and_analysed(sweep):
    for trial in json.loads((sweep / "results.json").read_text())["trials"]:
        assert read_model(str(sweep / trial["dir"])).description.calibration.threshold >= 0.5
        assert trial["analyses"][ROBUSTNESS]["clean"]["All classes"] == trial["metrics"]["top1"]
        assert trial["analyses"][OPEN_SET]["paper's rule"]["Unknowns caught"] == 0


def test_an_uncalibrated_trial_is_recorded_again_from_its_checkpoint(sweep, tmp_path, command):
    run = shutil.copytree(sweep, tmp_path / "run")
    saved = read_model(str(run / "a_seed0"))
    saved.with_description(calibration=None).save(run / "a_seed0" / "model.safetensors")
    (run / "a_seed0" / "result.json").unlink()
    assert command("launch", "--exp", sweep.parent / "pair.toml", "--workdir", run)[0] == 0
    assert read_model(str(run / "a_seed0")).description == saved.description


def test_the_gallery_shows_real_mistakes_and_outlives_the_model(sweep, stripes, tmp_path, command):
    run = shutil.copytree(sweep, tmp_path / "run")
    mistakes = json.loads((run / "a_seed0" / "gallery.json").read_text())
    predictions = pvjax.load(run / "a_seed0").predict([stripes / m["path"] for m in mistakes])
    for mistake, prediction in zip(mistakes, predictions, strict=True):
        assert mistake["path"].startswith(mistake["label"])
        assert mistake["label"] != mistake["predicted"] == prediction.label
    (run / "a_seed0" / "model.safetensors").unlink()
    assert command("report", run)[0] == 0
    assert mistakes[0]["overlay"] in (run / "report.html").read_text().replace("&#43;", "+")
    (run / "a_seed0" / "gallery.json").unlink()
    code, _, err = command("report", run)
    assert code == 0 and "no gallery" in err


@given(st.floats(0.05, 1), st.floats(0.5, 8), st.integers(0, 100))
def test_the_distillation_loss_is_hintons(weight, t, seed):
    student, teacher = np.random.default_rng(seed).normal(0, 3, (2, 6, 4)).astype("f")
    batch = {"label": np.arange(6) % 4, "teacher": teacher, "weight": np.ones(6, "f")}
    hard = -np.log(softmax(student, 1)[range(6), batch["label"]])
    soft = entropy(softmax(teacher / t, 1), softmax(student / t, 1), axis=1)
    loss = ClassObjective(teacher_weight=weight, teacher_temperature=t).loss(student, batch)
    assert loss == pytest.approx(np.mean((1 - weight) * hard + weight * t * t * soft), rel=1e-3)


def student_of(teacher, stripes, **data):
    config = {"model": {"name": "thermalnet"}, "distill": {"teacher": str(teacher)}}
    return Classification(Config(**config, data={"source": str(stripes), **data}))


def test_batches_carry_the_teachers_logits_by_class_name(make_model, stripes, capsys):
    teacher = make_model(classes=("Plain", "extra", "Down", "Across"))
    (student := student_of(teacher, stripes)).refuse_leaks()
    batch = next(student.train_batches(0, (0, 1)))
    assert "trained on other data" in capsys.readouterr().err
    predictions = pvjax.load(teacher).predict(batch["image"])
    expected = np.log(
        [[p.probabilities[c] for c in ("Across", "Down", "Plain")] for p in predictions]
    )
    np.testing.assert_allclose(softmax(batch["teacher"], 1), softmax(expected, 1), atol=1e-5)


def test_an_unfit_teacher_is_refused_once_training_starts(sweep, stripes):
    same = {"hold_out": ["plain"], "test_fraction": 0.4}
    (student := student_of(sweep / "both_ensemble", stripes, **same)).refuse_leaks()
    assert "teacher" in next(student.train_batches(0, (0, 1)))
    for message, data in {
        "validation and test": same | {"split_seed": 1},
        "'plain'": same | {"hold_out": []},
    }.items():
        student = student_of(sweep / "a_seed0", stripes, **data)
        with pytest.raises(InputError, match=message):
            student.refuse_leaks()
            next(student.train_batches(0, (0, 1)))


def test_the_temperature_is_the_minimum_that_scipy_finds():
    rng = np.random.default_rng(0)
    labels = rng.integers(4, size=50)
    logits = 3 * (rng.normal(size=(50, 4)) + np.eye(4)[labels])
    targets = (50 * np.eye(4)[labels] + 1 / 4) / 51

    def cross_entropy(temperature):
        return -(targets * special.log_softmax(logits / temperature, axis=1)).sum()

    expected = optimize.minimize_scalar(cross_entropy, bounds=(0.02, 50)).x
    assert calibrate(logits, labels).temperature == pytest.approx(expected, rel=1e-4)
