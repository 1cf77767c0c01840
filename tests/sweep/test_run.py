"""The Python API, with a user's own models and tasks."""

import _thread
import json
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

import pvjax
from pvjax import runtime
from pvjax.cli import main
from pvjax.data.config import DataConfig
from pvjax.errors import InputError
from pvjax.models import table
from pvjax.models.build import build, import_path
from pvjax.models.cost import cost
from pvjax.sweep import runner
from pvjax.weights.model_file import read_model


class Stock(nn.Module):
    classes: int
    widths: Sequence[int] = (8,)
    dtype: Any = jnp.float32
    activation: Callable = nn.relu

    @nn.compact
    def __call__(self, x, train=False):
        for width in self.widths:
            x = nn.Conv(width, (3, 3), dtype=self.dtype)(x)
            x = self.activation(nn.BatchNorm(use_running_average=not train, momentum=0.5)(x))
        return nn.Dense(self.classes)(nn.Dropout(0.1, deterministic=not train)(x.mean((1, 2))))


class Brightness(pvjax.SimpleTask):
    outputs, losses = ("striped",), ("mae",)

    @staticmethod
    def samples(files, config):
        for name in sorted(files.names):
            yield pvjax.Sample(name, float("plain" not in name), group=Path(name).stem)

    @staticmethod
    def loss(outputs, targets):
        return (outputs[:, 0] - targets) ** 2

    @staticmethod
    def metrics(predictions, targets):
        return {"mae": abs(predictions[:, 0] - targets).mean()}


pvjax.register_model("stock", Stock)
pvjax.register_task("brightness", Brightness)
TRAIN = {"epochs": 8, "batch_size": 16, "learning_rate": 0.05}
STOCK = {"model.name": "stock", "train": TRAIN}


@pytest.fixture(scope="module")
def trained(stripes, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("stock")
    return workdir, pvjax.run(STOCK | {"name": "<b>"}, data=stripes, workdir=workdir)


def test_a_stock_model_trains_reports_and_predicts(trained, stripes, tmp_path, capsys):
    workdir, results = trained
    [trial] = results.trials
    assert trial.metrics["top1"] > 0.85
    assert trial.params == (9 * 8 + 8) + 2 * 8 + (8 * 3 + 3)
    page = results._repr_html_()
    assert "<th>Variant</th>" in page and "&lt;b&gt;" in page and "<b>" not in page
    assert pvjax.load(workdir).predict(stripes / "down/0.png")[0].label == "down"
    assert main(["predict", str(workdir), f"{stripes}/down/0.png", "--explain", str(tmp_path)]) == 0
    assert "no feature maps" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_the_gallery_says_that_grad_cam_is_skipped(stripes, tmp_path):
    pvjax.run(STOCK, data=stripes, workdir=tmp_path, overrides={"train.learning_rate": 1e-9})
    assert "Grad-CAM is skipped" in (tmp_path / "report.html").read_text()


def test_freezing_holds_a_stock_batch_norm_still(trained, stripes, tmp_path):
    changes = {"model.start_from": trained[0], "model.freeze": ["Conv_0", "BatchNorm_0"]}
    pvjax.run(STOCK, data=stripes, workdir=tmp_path, overrides=changes | {"seed": 1})
    before, after = (read_model(str(folder)).variables[0] for folder in (trained[0], tmp_path))
    np.testing.assert_equal(after["batch_stats"], before["batch_stats"])
    assert (after["params"]["Dense_0"]["kernel"] != before["params"]["Dense_0"]["kernel"]).any()


def test_a_warm_start_that_knows_the_test_images_is_refused(trained, stripes, tmp_path):
    start = STOCK | {"model.start_from": trained[0]}
    with pytest.raises(InputError, match=r"model.start_from.* Give both one split.*seed = 0"):
        pvjax.run(start, data=stripes, workdir=tmp_path / "run", overrides={"data.split_seed": 1})
    for number, path in enumerate(sorted(stripes.rglob("*.png"), reverse=True)):
        (folder := tmp_path / "copy" / path.parent.name).mkdir(parents=True, exist_ok=True)
        larger = Image.open(path).resize((32, 32), Image.Resampling.BILINEAR)
        larger.transpose(Image.Transpose.FLIP_LEFT_RIGHT).save(folder / f"{number}.jpg", quality=95)
    with pytest.raises(InputError, match="Take them out of this data"):
        pvjax.run(start, data=tmp_path / "copy", workdir=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_an_interrupt_saves_raises_and_leaves_the_process_as_it_was(
    trained, stripes, tmp_path, monkeypatch, capsys, request
):
    def interrupted(trials, control, devices, train=runner.train):
        def on_step(step, _):
            if step == 7:
                assert [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)] == handlers
                _thread.interrupt_main()
                assert control.stop.wait(60)

        return train(trials, type(control)(control.stop, on_step), devices)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job has none.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    monkeypatch.setattr(runtime, "configure", lambda: pytest.fail("changed the process"))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runner, "train", interrupted)
        pvjax.run(STOCK, data=stripes, workdir=tmp_path)
    assert not any(isinstance(thread, threading.Timer) for thread in threading.enumerate())
    [trial] = pvjax.run(STOCK, data=stripes, workdir=tmp_path).trials
    assert "resumes at step 7" in capsys.readouterr().err
    assert trial.history == trained[1].trials[0].history


def test_a_regression_task_ranks_by_its_loss_and_scores_again(stripes, tmp_path, capsys):
    grid = {"train.learning_rate": np.array([1e-9, 0.05])}
    results = pvjax.run(
        STOCK | {"task": "brightness", "grid": grid}, data=stripes, workdir=tmp_path
    )
    idle, learnt = results.trials
    assert learnt.metrics["mae"] < 0.2 < idle.metrics["mae"]
    assert learnt.validation["mae"] == pytest.approx(min(r["val_mae"] for r in learnt.history))
    assert "Best by validation: learning_rate=0.05" in str(results)
    low, high = results.statistics.figures[learnt.name]["mae"].interval
    assert 0 <= low < learnt.metrics["mae"] < high < idle.metrics["mae"]
    _, splits = Brightness.prepared(DataConfig(source=str(stripes)))
    assert len(splits.test) % 3 == 0  # The three images of one number are a group.

    assert (
        main(["evaluate", str(tmp_path / learnt.dir), "--data", str(stripes), "--format=json"]) == 0
    )
    assert json.loads(capsys.readouterr().out)["metrics"] == pytest.approx(learnt.metrics, abs=1e-5)
    good, bad = pvjax.load(tmp_path / learnt.dir).predict([stripes / "down/0.png", b"no image"])
    assert good.outputs["striped"] == pytest.approx(1, abs=0.4) and bad.error and not bad.outputs
    model = pvjax.load(tmp_path / learnt.dir)
    [features], head = model.features(stripes / "down/0.png"), model.saved.variables[0]["params"]
    [output] = features @ head["Dense_0"]["kernel"] + head["Dense_0"]["bias"]
    assert output == pytest.approx(good.outputs["striped"], abs=1e-4)


def test_the_command_line_imports_a_named_class_and_a_model_file_does_not(stripes, tmp_path):
    (tmp_path / "nets.py").write_text(
        "import flax.linen as nn, pathlib\n"
        "pathlib.Path('imported').touch()\n"
        "class Net(nn.Module):\n"
        "    classes: int\n"
        "    @nn.compact\n"
        "    def __call__(self, x, train=False):\n"
        "        return nn.Dense(self.classes)(x.std(1)[..., 0])\n"
    )
    script = f"""
import os, sys
from pvjax.cli import main
assert main(["train", "--model", "nets:Net", "--data", {str(stripes)!r}, "--workdir", "run"]) == 0
del sys.modules["nets"]
os.remove("imported")
predict = ["predict", "run", {str(stripes / "down/0.png")!r}]
assert main(predict) == 2 and main(["report", "run"]) == 0 and not os.path.exists("imported")
assert main([*predict, "--import", "nets"]) == 0
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "nets:Net is not known here, and a model file never imports code" in done.stderr


def test_a_class_stands_in_for_its_name_only_if_it_gives_the_same_model(monkeypatch):
    monkeypatch.setattr(table, "_registered", {})
    pvjax.register_model("plain", Stock(2, widths=[4, 4]))
    pvjax.register_model("gelu", Stock(2, activation=nn.gelu))
    assert import_path(build("plain", 3)).endswith(":Stock") and not import_path(build("gelu", 3))
    assert cost(build("plain", 3), (8, 8, 1)).gmacs * 1e9 == pytest.approx(64 * 9 * (4 + 16) + 12)


class NoTrain(nn.Module):
    classes: int

    def __call__(self, x):
        return x


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pvjax.register_model("resnet18", Stock), "taken"),
        (lambda: pvjax.register_model("x", dict), "flax.linen.Module"),
        (lambda: pvjax.register_model("x", nn.Dense), "no field `classes`"),
        (lambda: pvjax.register_task("classify", Brightness), "taken"),
        (lambda: pvjax.register_task("x", pvjax.SimpleTask), "lacks loss, metrics, samples"),
        (lambda: pvjax.run({"model.name": "no_such_module:Net"}), "cannot be imported"),
        (lambda: pvjax.run({"model.name": "json:Net"}), "json has no 'Net'"),
        (lambda: pvjax.run({"model.name": "os:system"}), "flax.linen.Module"),
        (lambda: pvjax.run({"task": "brightnes"}), "Did you mean 'brightness'"),
        (lambda: pvjax.run(STOCK | {"model.options.dtype": jnp.float16}), "cannot be stored"),
        (lambda: pvjax.run(STOCK | {"task": "brightness", "test.flips": "all"}), "has no use"),
        (lambda: pvjax.register_model("x", NoTrain) or pvjax.run({"model.name": "x"}), "train=F"),
        (lambda: pvjax.run("fusion_ratio", scale="huge"), "unknown scale"),
        (lambda: pvjax.run("array_segmentation", scale="medium"), "has no medium scale"),
    ],
)
def test_mistakes_are_named(call, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        call()
