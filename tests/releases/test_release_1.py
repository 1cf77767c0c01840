"""What release 1 stored still opens. See make_fixtures.py."""

import importlib
from pathlib import Path

import numpy as np
import pytest

import pvjax
from pvjax.errors import InputError
from pvjax.sweep import experiment


@pytest.fixture
def stored(unpack):
    return unpack("1.tar.xz")


@pytest.fixture
def changed_recipe(tmp_path, monkeypatch):
    """A later release's fusion_ratio: another model, rate and variant."""
    (tmp_path / "shipped").mkdir()
    (tmp_path / "shipped/fusion_ratio.toml").write_text(
        """
        reference = "other"
        model.name = "ctfnet_small"
        train.learning_rate = 0.5
        variants = { other = {}, rising.model.options.ratios = [0, 0, 0, 0] }
        """
    )
    monkeypatch.setattr(experiment, "SHIPPED", tmp_path / "shipped")


def assert_close(found, expected):
    if isinstance(expected, dict | list):
        assert len(found) == len(expected)
        for key in expected if isinstance(expected, dict) else range(len(expected)):
            assert_close(found[key], expected[key])
    else:
        assert found == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("name", ["finished", "detect", "segment"])
def test_a_model_predicts_and_scores_as_it_did(stored, run, name):
    prediction, trial = stored[name]["prediction"], stored[name]["trial"]
    assert_close(run(f"predict {name} {prediction['path']}")[0], [prediction])
    scored, _ = run(f"evaluate {name} --data {trial['settings']['data']['source']}")
    lead = next(iter(trial["metrics"]))
    assert scored["split"] == "test"
    assert scored["metrics"][lead] == pytest.approx(trial["metrics"][lead], abs=1e-3)


@pytest.mark.parametrize("name", ["finished", "detect", "segment"])
def test_a_finished_workdir_trains_nothing_and_reports_again(stored, run, name):
    results, said = run(f"{stored[name]['command']} --workdir {name}")
    assert "Already ended: 1 of 1 trial." in said
    [trial] = results["trials"]
    assert {key: trial[key] for key in ("metrics", "history", "train_seconds")} == {
        key: stored[name]["trial"][key] for key in ("metrics", "history", "train_seconds")
    }
    assert name == "segment" or "data:image/" in Path(name, "report.html").read_text()
    assert run(f"report {name}")[0]["trials"][0]["metrics"] == trial["metrics"]


@pytest.mark.parametrize("name", ["finished", "detect", "segment"])
def test_launching_again_adds_intervals_to_a_finished_workdir(stored, run, name):
    def figures(command):
        [found] = run(command)[0]["statistics"]["figures"].values()
        values = {metric: figure["value"] for metric, figure in found.items()}
        assert values == pytest.approx(stored[name]["trial"]["metrics"])
        return {figure["resampled"] for figure in found.values()}

    launch = f"{stored[name]['command']} --workdir {name}"
    assert figures(f"report {name}") == {False}
    assert figures(launch) == figures(f"report {name}") == {True}
    assert Path(name, "results-plot.pdf").exists()
    next(Path(name).glob("*/tallies.npz")).write_bytes(b"PK\3\4")
    assert (figures(f"report {name}"), figures(launch)) == ({False}, {True})


def test_an_interrupted_workdir_ends_as_it_would_have_under_a_changed_recipe(
    stored, run, changed_recipe
):
    command, expected = stored["finished"]["command"], stored["finished"]["trial"]
    results, said = run(f"{command} --workdir interrupted")
    assert "resumes at step 7 of 12" in said and "To start afresh, give another --workdir" in said
    [trial] = results["trials"]
    assert (trial["model"], results["reference"]) == ("ctfnet_tiny", "rising")
    losses = ([row["train_loss"] for row in t["history"]] for t in (trial, expected))
    np.testing.assert_allclose(*losses, rtol=0.02)
    assert trial["metrics"]["nll"] == pytest.approx(expected["metrics"]["nll"], rel=0.05)

    assert "Already ended" in run(f"{command} --workdir interrupted")[1]
    _, said = run(f"{command} train.epochs=5 --workdir interrupted", code=2)
    assert "train.epochs: 4 there, 5 now" in said


def test_a_model_without_hashes_is_still_checked_for_leaks(stored):
    start = {"model.name": "ctfnet_tiny", "model.start_from": "finished", "data.split_seed": 1}
    with pytest.raises(InputError, match=r"Give both one split.*data.split_seed = 0"):
        pvjax.run(start, data="stripes", workdir="leaky")


@pytest.mark.parametrize(
    "path",
    [
        "errors.InputError",
        "models.build.build",
        "models.cost.cost",
        "weights.pretrained.load_pretrained",
        "data.images.decode",
        "data.config.DataConfig",
        "data.dataset.prepare",
        "field.findings.Sighting",
        "field.inspection.inspect",
    ],
)
def test_the_import_paths_of_its_manual_remain(path):
    module, _, name = f"pvjax.{path}".rpartition(".")
    assert callable(getattr(importlib.import_module(module), name))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["detect", "segment"])
def test_its_own_scenes_as_a_source_give_the_test_result_again(stored, run, name):
    results, said = run(f"{stored[name]['command']} test.sources.again=spots --workdir {name}")
    assert "Already ended: 1 of 1 trial." in said
    lead, value = next(iter(stored[name]["trial"]["metrics"].items()))
    [figures] = results["statistics"]["figures"].values()
    assert figures[f"{lead}@again"]["value"] == pytest.approx(value, abs=1e-3)
    assert figures[f"{lead}@again"]["resampled"]
