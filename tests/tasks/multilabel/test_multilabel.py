"""Several classes per image, from a table of 0 and 1, on synthetic images."""

import json

import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import special
from sklearn import metrics as sk

import pvjax
from pvjax.cli import main
from pvjax.data.check import check
from pvjax.errors import InputError
from pvjax.sweep.configs import config_of
from pvjax.tasks.evaluation import labelled_as_known
from pvjax.tasks.multilabel.objective import MultiLabelObjective
from pvjax.tasks.multilabel.scoring import MultiLabelScorer
from pvjax.tasks.objective import focal
from pvjax.tasks.registry import task_class

CLASSES = ["across", "down"]


def write_set(folder, flags):
    """Images with either, both or neither kind of stripe, and their table as Excel saves it."""
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:16, :16]
    (folder / "images").mkdir(parents=True)
    lines = ["filename;across;down"]
    for index, (across, down) in enumerate(flags):
        pixels = 70 * across * (y % 4 < 2) + 70 * down * (x % 4 < 2) + rng.integers(0, 110, x.shape)
        Image.fromarray(pixels.astype("uint8")).save(folder / "images" / f"{index}.png")
        lines.append(f"images\\{index}.png;{across};{down}")
    (folder / "labels.csv").write_text("\r\n".join(lines), "utf-8-sig")
    return folder


@pytest.fixture(scope="module")
def crossed(tmp_path_factory):
    flags = [(0, 0), (0, 1), (1, 0), (1, 1)] * 30
    return write_set(tmp_path_factory.mktemp("data") / "crossed", flags)


@given(seed=st.integers(0, 999))
def test_the_metrics_equal_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    labels = np.concatenate([np.eye(3, dtype=bool), rng.random((30, 3)) < 0.3])
    logits = rng.normal(size=labels.shape) + labels - 1
    found = MultiLabelScorer(("a", "b", "c")).score(logits, labels).metrics
    p = special.expit(logits)
    expected = {
        "average_precision": sk.average_precision_score(labels, p),
        "macro_f1": sk.f1_score(labels, p > 0.5, average="macro"),
        "micro_f1": sk.f1_score(labels, p > 0.5, average="micro"),
        "exact_match": sk.accuracy_score(labels, p > 0.5),
        "nll": sk.log_loss(labels.ravel(), p.ravel()),
    }
    assert found == pytest.approx(expected)


def test_the_losses_are_the_sigmoid_ones():
    rng = np.random.default_rng(0)
    logits, labels = rng.normal(size=(5, 3)).astype("f"), (rng.random((5, 3)) < 0.4).astype("f")
    batch = {"label": labels, "weight": np.ones(5, "f")}
    expected = float(optax.sigmoid_binary_cross_entropy(logits, labels).mean())
    assert float(MultiLabelObjective().loss(logits, batch)) == pytest.approx(expected, rel=1e-5)
    expected = float(optax.sigmoid_focal_loss(logits, labels).mean())
    found = MultiLabelObjective(criterion=focal).loss(logits, batch)
    assert float(found) == pytest.approx(expected, rel=1e-5)


def test_the_table_decides_the_task_unless_it_has_only_a_slip(crossed, tmp_path):
    assert config_of({"data.source": str(crossed)}, "test").task == "multilabel"
    assert check(str(crossed))["classes"] == {"across": 60, "down": 60}
    assert config_of({"data.source": str(crossed), "task": "classify"}, "test").task == "classify"
    one_hot = write_set(tmp_path, [(0, 1), (1, 0)] * 15 + [(1, 1)])
    assert config_of({"data.source": str(one_hot)}, "test").task == "classify"
    with pytest.raises(InputError, match="needs one class per image"):
        config_of({"data.source": str(crossed), "data.hold_out": ["down"]}, "test")


def test_an_image_with_only_unknown_classes_is_not_scored_as_healthy(crossed):
    config = config_of({"data.source": str(crossed)}, "test")
    dataset = task_class(config.task).open(config.data)
    only_down = (dataset.has_class == [False, True]).all(1)
    np.testing.assert_array_equal(labelled_as_known(dataset, {"across": 0}), ~only_down)


def test_folds_test_each_image_once_and_share_out_a_rare_class(tmp_path):
    folder = write_set(tmp_path, [(0, 0)] * 20 + [(1, 0)] * 30 + [(1, 1)] * 8 + [(0, 1)] * 4)
    tested = []
    for fold in range(3):
        config = config_of({"data.source": str(folder), "data.folds": 3, "data.fold": fold}, "test")
        task = task_class(config.task)(config)
        assert task.truth("test")[:, 1].sum() == 4
        tested += task.splits.test.tolist()
    assert sorted(tested) == list(range(62))


@pytest.mark.slow
def test_a_sweep_learns_predicts_and_evaluates(tiny, crossed, tmp_path, capsys):
    settings = {"test.metrics": ["auroc", "average_precision"], "test.recall": 0.8}
    settings |= {"data.test_fraction": 0.2, "train.epochs": 12, "augment.mixup": 0.1}
    results = pvjax.run(tiny, data=crossed, workdir=tmp_path, overrides=settings)
    (trial,), table = results.trials, results.predictions()
    flags = [int(path.removeprefix("images/").removesuffix(".png")) % 4 for path in table.path]
    labels = np.transpose(np.divmod(flags, 2)).astype(bool)
    assert list(table.label) == [tuple(np.array(CLASSES)[row]) for row in labels]
    assert trial.metrics["auroc"] == pytest.approx(sk.roc_auc_score(labels, table[CLASSES]))
    assert trial.metrics["fault_recall"] == sk.recall_score(labels.any(1), table.faulty)
    assert trial.metrics["average_precision"] > 0.95

    predicted = pvjax.load(tmp_path).predict([crossed / path for path in table.path])
    assert [tuple(sorted(each.labels)) for each in predicted] == list(table.prediction)
    assert {len(each.labels) for each in predicted} == {0, 1, 2}
    capsys.readouterr()
    assert main(["evaluate", str(tmp_path), "--data", str(crossed), "--format=json"]) == 0
    evaluated = json.loads(capsys.readouterr().out)["metrics"]
    assert evaluated == pytest.approx({key: trial.metrics[key] for key in evaluated}, abs=1e-4)


@pytest.mark.slow
def test_an_ensemble_is_scored_on_a_source_and_exported(tiny, crossed, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    experiment = {"extends": str(tiny), "seeds": 2, "ensembles": {"both": ["a"]}}
    settings = {"test.recall": 0.8, "test.sources.own": str(crossed)}
    results = pvjax.run(experiment, data=crossed, workdir=tmp_path / "run", overrides=settings)
    assert len(results.trials) == 3
    for trial in results.trials:
        for key in ("average_precision", "fault_precision"):
            assert trial.metrics[f"{key}@own"] == pytest.approx(trial.metrics[key])

    file = tmp_path / "both.onnx"
    assert main(["export", str(tmp_path / "run/both_ensemble"), "--out", str(file)]) == 0
    session, table = onnxruntime.InferenceSession(file), results.predictions()
    table = table[table.variant == "both"]
    images = np.stack([Image.open(crossed / path) for path in table.path])[..., None]
    [probabilities] = session.run(None, {"images": images})
    np.testing.assert_allclose(probabilities, table[CLASSES], atol=1e-4)
    threshold = json.loads(session.get_modelmeta().custom_metadata_map["fault_threshold"])
    assert list(probabilities.max(1) >= threshold) == list(table.faulty)
