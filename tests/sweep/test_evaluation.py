"""Extra metrics, thresholds and further test sets, through whole sweeps on synthetic images."""

import csv
import json
import shutil

import numpy as np
import pytest
from PIL import Image
from sklearn import metrics as sk

import pvjax
from pvjax.cli import main
from pvjax.errors import InputError
from pvjax.report.outline import outline
from pvjax.sweep import runner

CLASSES = ["across", "down", "plain"]
COST = f"{__name__}:miss_cost"
ASKED = {"test.metrics": ["auroc", COST], "test.recall": 0.8, "test.healthy": "plain"}


def miss_cost(probabilities, labels):
    return 5 * probabilities[labels != 2, 2].mean()


def faint_stripes(folder, seed):
    """Three classes that are hard enough to leave mistakes."""
    rng, (y, x) = np.random.default_rng(seed), np.mgrid[:16, :16]
    for name, pattern in zip(CLASSES, (y % 4 < 2, x % 4 < 2, x < 0), strict=True):
        (folder / name).mkdir(parents=True)
        for index in range(30):
            pixels = rng.integers(90) * (pattern - pattern.mean()) + rng.integers(50, 200, x.shape)
            Image.fromarray(pixels.astype("uint8")).save(folder / name / f"{index}.png")
    return folder


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return faint_stripes(tmp_path_factory.mktemp("home") / "home", seed=1)


@pytest.fixture(scope="module")
def away(tmp_path_factory):
    return faint_stripes(tmp_path_factory.mktemp("away") / "away", seed=2)


@pytest.fixture(scope="module")
def experiment(tiny, home):
    data = {"source": str(home), "val_fraction": 0.2, "test_fraction": 0.3}
    variants = {"a": {}, "b": {"train.learning_rate": 0.003}}
    return {"extends": str(tiny), "data": data, "variants": variants, "reference": "a"}


@pytest.fixture(scope="module")
def trained(experiment, tmp_path_factory):
    """A finished sweep that was asked for nothing."""
    workdir = tmp_path_factory.mktemp("plain") / "run"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pvjax.sweep.merge.write_page", lambda *_, **__: None)
        patch.setattr("pvjax.sweep.merge._gallery", lambda *_: None)
        pvjax.run(experiment, workdir=workdir)
    return workdir


@pytest.fixture
def relaunch(experiment, trained, tmp_path, monkeypatch):
    """Launches a copy of that sweep with other settings. Any training fails the test."""
    shutil.copytree(trained, tmp_path / "run")
    monkeypatch.setattr(runner, "train", lambda *_: pytest.fail("a trial was trained"))
    monkeypatch.setattr("pvjax.sweep.merge._gallery", lambda *_: None)
    return lambda settings: pvjax.run(experiment, workdir=tmp_path / "run", overrides=settings)


def numbers(table):
    return table[CLASSES].to_numpy(), table.label.map(CLASSES.index).to_numpy()


def test_new_metrics_and_a_source_train_nothing_and_reach_every_output(
    relaunch, home, away, tmp_path
):
    results, workdir = relaunch(ASKED | {"test.sources.site_b": str(away)}), tmp_path / "run"
    for trial in results.trials:
        table = results.predictions().query(f"variant == '{trial.name}'")
        p, labels = numbers(table)
        assert list(table.label) == [path.partition("/")[0] for path in table.path]
        assert trial.metrics["top1"] == pytest.approx((table.label == table.prediction).mean())
        auroc = sk.roc_auc_score(labels, p, multi_class="ovr")
        assert trial.metrics["auroc"] == pytest.approx(auroc) and auroc < 1
        assert trial.metrics["miss_cost"] == pytest.approx(miss_cost(p, labels))
        assert trial.metrics["fault_recall"] == sk.recall_score(labels != 2, table.faulty)
        assert trial.metrics["fault_precision"] == sk.precision_score(labels != 2, table.faulty)
        on_validation = results.predictions("val").query(f"variant == '{trial.name}'")
        assert on_validation.faulty[on_validation.label != "plain"].mean() >= 0.8

        # The model file has the threshold, and gives the same answers from the image files.
        model = pvjax.load(workdir / trial.dir)
        predicted = model.predict([home / path for path in table.path])
        assert [each.faulty for each in predicted] == list(table.faulty)
        assert all(each.faulty == (each.label != "plain") for each in predicted)
        elsewhere = model.predict(away)
        truth = [CLASSES.index(each.path.split("/")[-2]) for each in elsewhere]
        p = np.array([[each.probabilities[name] for name in CLASSES] for each in elsewhere])
        assert trial.metrics["top1@site_b"] == pytest.approx(sk.accuracy_score(truth, p.argmax(1)))
        auroc = sk.roc_auc_score(truth, p, multi_class="ovr")
        assert trial.metrics["auroc@site_b"] == pytest.approx(auroc)

    statistics = results.statistics
    changes = statistics.metric_differences | statistics.subset_differences
    a, b = (trial.metrics for trial in results.trials)
    for key in ("auroc", "miss_cost", "fault_precision", "top1@site_b", "fault_recall@site_b"):
        assert statistics.figures["b"][key].interval and statistics.figures["b"][key].resampled
        assert changes[key][0].change.value == pytest.approx(b[key] - a[key])
        assert key in next(csv.reader((workdir / "results.csv").open()))
    for file in ("results.tex", "results.md", "report.html"):
        text = (workdir / file).read_text()
        assert all(word in text for word in ("AUROC", "Miss cost", "Fault recall", "Other test"))
    assert (workdir / "results-recall.pdf").exists()


@pytest.mark.slow
def test_what_is_no_longer_asked_for_goes(relaunch, away, tmp_path, no_plots):
    before = relaunch({})
    relaunch(ASKED | {"test.sources.site_b": str(away)})
    after = relaunch({})
    assert after.trials == before.trials and after.statistics == before.statistics
    assert pvjax.load(tmp_path / "run/a_seed0").predict(away / "plain/0.png")[0].faulty is None


def test_duplicates_of_training_images_are_left_out(
    relaunch, home, away, tmp_path, capsys, no_plots
):
    mixed = shutil.copytree(away, tmp_path / "mixed")
    validation = relaunch({}).predictions("val").path
    for number, path in enumerate(validation.unique()[:4]):
        Image.open(home / path).save(mixed / "down" / f"copy{number}.bmp")
    sources = {"away": str(away), "mixed": str(mixed), "home": str(home)}
    trial = relaunch({"test": {"sources": sources}}).trials[0]
    assert "left out 4 of 94 images" in capsys.readouterr().err
    assert trial.metrics["top1@mixed"] == trial.metrics["top1@away"]
    assert trial.metrics["top1@home"] == pytest.approx(trial.metrics["top1"])

    (tmp_path / "copies/down").mkdir(parents=True)
    shutil.copy(home / validation[0], tmp_path / "copies/down")
    with pytest.raises(InputError, match="only duplicates"):
        relaunch({"test.sources.copies": str(tmp_path / "copies")})


def test_evaluate_scores_a_whole_sweep_as_a_source_would(relaunch, trained, away, capsys, no_plots):
    expected = relaunch({"test.sources.away": str(away)})
    stored = (trained / "a_seed0/result.json").read_bytes()
    capsys.readouterr()
    assert main(["evaluate", str(trained), "--data", str(away), "--format=json"]) == 0
    found = json.loads(capsys.readouterr().out)
    for key in ("figures", "differences", "subset_differences"):
        assert found["statistics"][key] == expected.statistics.model_dump(mode="json")[key]
    assert "top1@away" in found["statistics"]["figures"]["b"]
    assert main(["evaluate", str(trained), "--data", str(away)]) == 0
    printed = capsys.readouterr().out
    assert "Other test sets" in printed and "Top-1 (away)" in printed and "Best by" not in printed
    assert (trained / "a_seed0/result.json").read_bytes() == stored


def test_a_trial_without_weights_is_named_and_not_trained(
    relaunch, away, tmp_path, capsys, no_plots
):
    shutil.rmtree(tmp_path / "run/b_seed0/checkpoints")
    (tmp_path / "run/b_seed0/model.safetensors").unlink()
    a, b = relaunch({"test.sources.away": str(away)}).trials
    assert "top1@away" in a.metrics and "top1@away" not in b.metrics
    assert "1 trial cannot be scored on away" in capsys.readouterr().err


@pytest.mark.slow
def test_the_monitored_metric_chooses_the_weights_and_may_not_change(
    experiment, tmp_path, monkeypatch, no_plots
):
    options = {"workdir": tmp_path, "only": "a", "overrides": {"train.monitor": COST}}
    (trial,) = pvjax.run(experiment, **options).trials
    costs = [row["val_miss_cost"] for row in trial.history]
    assert trial.best_epoch == np.argmin(costs) + 1 and len(set(costs)) > 1
    assert trial.validation["miss_cost"] == pytest.approx(min(costs))

    monkeypatch.setitem(globals(), "miss_cost", lambda probabilities, labels: 1.0)
    with pytest.raises(InputError, match="the monitored metric miss_cost"):
        pvjax.run(experiment, **options)


@pytest.mark.slow
def test_folds_tuning_stacks_halving_and_dropped_weights(experiment, away, tmp_path):
    """One candidate diverges, and the losers are scored on the source before their weights go."""
    tuned = experiment | {"tune": {"train.weight_decay": [0.01, 0.1, 1e9]}}
    settings = ASKED | {"test.sources.away": str(away), "data.folds": 2, "run.keep": "best"}
    settings |= {"run.stack": 2, "run.batching": "vmap", "train.monitor": "fault_precision"}
    results = pvjax.run(tuned, workdir=tmp_path, overrides=settings, halving=True)
    assert {trial.status for trial in results.trials} == {"done", "stopped", "diverged"}
    results = pvjax.run(tuned, workdir=tmp_path, overrides=settings)
    done = [trial for trial in results.trials if trial.status == "done"]
    assert len(done) == 8 and all("fault_recall@away" in trial.metrics for trial in done)
    assert len(results.predictions()) == 4 * 90
    assert all(test["auroc@away"].interval for test in results.statistics.figures.values())
    for path in tmp_path.glob("*/model.safetensors"):
        assert pvjax.load(path).saved.description.fault_rule.recall == 0.8


@pytest.mark.slow
def test_a_sweep_over_data_names_a_best_variant_only_within_each(experiment, home, away, tmp_path):
    sources = {"home": str(home), "away": str(away)}
    crossed = experiment | {"grid": {"data.source": list(sources.values())}, "reference": "a"}
    results = pvjax.run(crossed, workdir=tmp_path, overrides={"test": {"sources": sources}})
    overview, *chapters = outline(results)
    assert not any("best" in line.lower() for line in overview.summary)
    assert [sum("Best by" in line for line in chapter.verdict) for chapter in chapters] == [1, 1]
    for trial in results.trials:
        assert trial.metrics[f"top1@{trial.data.name}"] == pytest.approx(trial.metrics["top1"])
