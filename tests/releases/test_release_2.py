"""What release 2 stored still opens. See make_fixtures_2.py."""

import importlib
import json
import sys
from pathlib import Path

import numpy as np
import pytest

from pvjax.tasks.predictions import read_image_predictions


@pytest.fixture
def stored(unpack, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    yield unpack("2.tar.xz")
    sys.modules.pop("released_net", None)


@pytest.mark.parametrize("name", ["finished", "own"])
def test_a_finished_workdir_trains_nothing_and_its_models_work(stored, run, name):
    trials, prediction = stored[name]["trials"], stored[name]["prediction"]
    files = {path: path.read_bytes() for path in Path(name).glob("*/*") if path.is_file()}
    results, said = run(f"{stored[name]['command']} --workdir {name}")
    assert "Already ended" in said
    assert [trial["metrics"] for trial in results["trials"]] == [t["metrics"] for t in trials]
    assert all(found["top1"]["resampled"] for found in results["statistics"]["figures"].values())
    assert all(path.read_bytes() == content for path, content in files.items())

    model = f"{name}/{trials[-1]['dir']}"
    labelled = read_image_predictions(Path(model))
    assert (labelled.predicted == labelled.labels).mean() == trials[-1]["metrics"]["top1"]
    [found], _ = run(f"predict {model} {prediction['path']} --import released_net")
    assert found["probabilities"] == pytest.approx(prediction["probabilities"], abs=1e-4)
    scored, _ = run(f"evaluate {model} --data stripes")
    assert scored["metrics"]["top1"] == pytest.approx(trials[-1]["metrics"]["top1"])


def test_a_report_needs_none_of_the_users_classes(stored, run):
    Path("released_net.py").unlink()
    assert run("report own")[0]["trials"][0]["metrics"] == stored["own"]["trials"][0]["metrics"]


@pytest.mark.parametrize(
    "name", ["adamw", "views", *(pytest.param(n, marks=pytest.mark.slow) for n in ("sgd", "muon"))]
)
def test_an_interrupted_run_ends_as_it_did_in_the_release(stored, run, name):
    results, said = run(f"{stored[name]['command']} --workdir {name}")
    [trial], [expected] = results["trials"], stored[name]["trials"]
    assert "resumes at step 7 of 18" in said
    for key in ("train_loss", "val_loss"):
        found, wanted = ([row[key] for row in t["history"]] for t in (trial, expected))
        np.testing.assert_allclose(found, wanted, rtol=2e-3)
    assert trial["best_epoch"] == expected["best_epoch"]
    assert trial["metrics"]["nll"] == pytest.approx(expected["metrics"]["nll"], rel=2e-3)
    assert json.loads(Path(name, trial["dir"], "result.json").read_text())["status"] == "done"


@pytest.mark.parametrize(
    "path",
    [
        *("Sample", "SimpleTask", "load", "register_model", "register_task", "run"),
        *("data.encodings.encode", "layers.basic.tap", "runtime.configure"),
    ],
)
def test_the_import_paths_that_its_manual_added_remain(path):
    module, _, name = f"pvjax.{path}".rpartition(".")
    assert callable(getattr(importlib.import_module(module), name))
