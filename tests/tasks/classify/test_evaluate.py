import json
import shutil

import numpy as np
import pytest

import pvjax


@pytest.mark.parametrize("trial", ["a_seed0", "both_ensemble"])
def test_the_training_data_is_scored_on_the_test_split(sweep, stripes, trial, command):
    code, found, err = command("evaluate", sweep / trial, "--data", stripes, "--format", "json")
    recorded = json.loads((sweep / trial / "result.json").read_text())
    assert code == 0 and "own test split" in err
    assert found["confusion"] == recorded["confusion"]
    paths = [stripes / row["path"] for row in found["predictions"]]
    labels = [prediction.label for prediction in pvjax.load(sweep / trial).predict(paths)]
    assert labels == [row["label"] for row in found["predictions"]]
    right = [label == path.parent.name for label, path in zip(labels, paths, strict=True)]
    assert found["metrics"]["top1"] == pytest.approx(np.mean(right))


def test_a_model_is_scored_with_the_renaming_and_the_lists_of_its_training(
    tiny, stripes, tmp_path, command
):
    listed = {f"{folder.name}/{i}.png" for folder in stripes.iterdir() for i in range(4)}
    (tmp_path / "test.txt").write_text("\n".join(listed))
    rules = {"data.rename.down": "across", "data.lists.test": str(tmp_path / "test.txt")}
    overrides = rules | {"train.epochs": 1}
    [trial] = pvjax.run(tiny, workdir=tmp_path / "run", overrides=overrides).trials
    folder = tmp_path / "run" / trial.dir
    code, found, _ = command("evaluate", folder, "--data", stripes, "--format", "json")
    assert code == 0 and {row["path"] for row in found["predictions"]} == listed
    assert [sum(row) for row in found["confusion"]] == [8, 4]


def test_other_splits_are_for_the_asking(sweep, stripes, command):
    words = ("evaluate", sweep / "a_seed0", "--data", stripes, "--format", "json", "--split")
    (_, val, _), (_, test, _), (_, whole, err) = (
        command(*words, s) for s in ("val", "test", "all")
    )
    assert not {r["path"] for r in val["predictions"]} & {r["path"] for r in test["predictions"]}
    assert whole["images"] == 60 and "flatter" in err and "left out 30 images" in err


def test_classes_match_by_name(sweep, stripes, tmp_path, command):
    shutil.copytree(stripes / "down", tmp_path / "site" / " DOWN")
    shutil.copytree(stripes / "plain", tmp_path / "site" / "bird")
    (tmp_path / "site" / "bird" / "empty.png").touch()
    words = ("evaluate", sweep / "a_seed0", "--data", tmp_path / "site")
    code, found, err = command(*words, "--format", "json")
    assert (code, found["split"]) == (1, "all") and "bird" in err and "empty.png" in err
    assert [sum(row) for row in found["confusion"]] == [0, 30]
    assert "top1" in command(*words)[1]
    assert command(*words, "--split", "test")[0] == 2


def test_labels_come_from_a_file_as_excel_saves_it(model_file, stripes, tmp_path, command):
    text = "path;label\r\n\r\ndown\\0.png;热斑\r\nplain\\1.png;cell\r\n"
    (tmp_path / "labels.csv").write_bytes(text.encode("gbk"))
    words = ("evaluate", model_file, "--data", stripes)
    _, found, _ = command(*words, "--labels", tmp_path / "labels.csv", "--format", "json")
    assert [row["truth"] for row in found["predictions"]] == ["热斑", "Cell"]
    code, _, err = command(*words)
    assert code == 2 and "knows no class" in err
