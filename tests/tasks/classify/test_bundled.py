"""The bundled models. `thermal` is also the stored example of model format 1."""

import json

import cv2
import numpy as np
import pytest

import pvjax
from pvjax.cli import main
from pvjax.weights.model_file import locate


def module(hot=None):
    """A synthetic crop: an even module within a cooler frame, and a warmer part of it."""
    pixels = np.random.default_rng(0).normal(150, 1, (40, 24))
    if hot:
        pixels[hot] += 50
    pixels[[0, -1]] = pixels[:, [0, -1]] = 130
    return pixels.astype(np.uint8)


@pytest.mark.parametrize("name", ["thermal", "thermal_frames"])
def test_it_is_small_and_tells_plain_faults_apart(name):
    assert locate(name).stat().st_size < 5e6
    crops = [module(), module(np.s_[:, 16:]), module(np.s_[:, 16:]).T, module(np.s_[18:22, 8:12])]
    labels = [prediction.label for prediction in pvjax.load(name).predict(crops)]
    assert labels == ["No-Anomaly", "Diode", "Diode", "Cell"]


def test_the_model_for_frames_tells_a_blurred_cell_from_warm_ground():
    healthy, cell, beside_ground = module(), module(np.s_[17:23, 8:14]), module()
    beside_ground[:2] = 190
    crops = [cv2.GaussianBlur(crop, (0, 0), 2) for crop in (healthy, cell, beside_ground)]
    labels = [prediction.label for prediction in pvjax.load("thermal_frames").predict(crops)]
    assert [label == "No-Anomaly" for label in labels] == [True, False, True]


@pytest.mark.slow
def test_it_scores_as_its_card_says(real_data, capsys):
    data = str(real_data / "InfraredSolarModules.zip")
    assert main(["evaluate", "thermal", "--data", data, "--format", "json"]) == 0
    assert abs(json.loads(capsys.readouterr().out)["metrics"]["top1"] - 0.864) < 0.002
