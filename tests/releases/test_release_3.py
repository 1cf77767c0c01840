"""What release 3 stored still opens. See make_fixtures_3.py."""

from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def stored(unpack):
    return unpack("3.tar.xz")


@pytest.mark.parametrize(("name", "resumed"), [("stack", 2), ("optax", 1), ("trunk", 1)])
def test_an_interrupted_run_ends_as_it_did_in_the_release(stored, run, name, resumed):
    results, said = run(f"{stored[name]['command']} --workdir {name}")
    assert said.count("resumes at step 7 of 18") == resumed
    for trial, expected in zip(results["trials"], stored[name]["trials"], strict=True):
        for key in ("train_loss", "val_loss"):
            found, wanted = ([row[key] for row in t["history"]] for t in (trial, expected))
            np.testing.assert_allclose(found, wanted, rtol=2e-3)
        assert trial["metrics"]["nll"] == pytest.approx(expected["metrics"]["nll"], rel=2e-3)


def test_a_sampled_sweep_keeps_its_points(stored, run):
    """Two of its four points are half trained, and two have not begun."""
    results, said = run(f"{stored['space']['command']} --workdir space")
    assert said.count("resumes at step 7 of 18") == 2
    for trial, expected in zip(results["trials"], stored["space"]["trials"], strict=True):
        assert trial["dir"] == expected["dir"]
        for key in ("learning_rate", "weight_decay", "label_smoothing"):
            assert trial["settings"]["train"][key] == expected["settings"]["train"][key]
        found, wanted = ([row["train_loss"] for row in t["history"]] for t in (trial, expected))
        np.testing.assert_allclose(found, wanted, rtol=2e-3)
    assert len(list(Path("space").glob("*/result.json"))) == 4


@pytest.mark.parametrize("name", ["stack", "trunk"])
def test_a_classifier_predicts_as_it_did(stored, run, name):
    expected = stored[name]["prediction"]
    [found], _ = run(f"predict {name}.safetensors {expected['path']}")
    assert found["probabilities"] == pytest.approx(expected["probabilities"], abs=1e-4)


def test_a_detector_predicts_as_it_did(stored, run):
    expected = stored["detect"]["prediction"]
    [found], _ = run(f"predict detect.safetensors {expected['path']} --confidence 0.01")
    assert len(found["boxes"]) == len(expected["boxes"]) > 0
    for box, wanted in zip(found["boxes"], expected["boxes"], strict=True):
        for key, value in wanted.items():
            assert box[key] == pytest.approx(value, abs=0.02)
