"""One small detector is trained, and then used as a user would."""

import json
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from PIL import Image

import pvjax
from pvjax.cli import main
from pvjax.data.images import Preprocessing
from pvjax.models.build import build
from pvjax.tasks.config import ModelConfig
from pvjax.tasks.detect.task import Detection

CLASSES = ("<b>dark</b>", "plain")
OPTIONS = {"widths": [0, 0, 8, 8, 8, 8, 8], "dense": False, "three_scales": False}


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("runs") / "run"
    settings = [f"model.options.{key}={value}" for key, value in OPTIONS.items()]
    settings += ["train.batch_size=16", "train.epochs=100", "train.eval_every=100"]
    settings += ["train.optimizer=adamw", "train.learning_rate=0.01", "augment.window=56"]
    command = ["train", "--model", "mfnet_small", "--data", data, "--workdir", workdir]
    assert main([*map(str, command), "--set", *settings]) == 0
    return workdir


def test_a_detector_trains_on_a_cached_backbone(data, run, tmp_path):
    """Its views are mirrored, so the boxes must have moved with them."""
    model = {"name": "mfnet_small", "options": OPTIONS, "freeze": ["visible", "thermal"]}
    model["start_from"] = str(next(run.glob("*_seed0")))
    train = {"views": 3, "epochs": 20, "eval_every": 20, "batch_size": 16, "optimizer": "adamw"}
    settings = {"model": model, "train": train | {"learning_rate": 0.01}}
    [trial] = pvjax.run(settings, data=data, workdir=tmp_path).trials
    assert next(iter(trial.metrics.values())) > 0.9


@pytest.fixture
def call(capsys):
    def call(*words):
        capsys.readouterr()
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return call


def test_training_learns_from_both_bands_and_reports_it(run):
    [trial] = json.loads((run / "results.json").read_text())["trials"]
    assert trial["metrics"]["map50"] > 0.9 and trial["frames_per_second"] > 0
    page = (run / "report.html").read_text()
    assert "&lt;b&gt;dark" in page and CLASSES[0] not in page
    assert "&lt;b&gt;dark" in (run / "results-precision-recall.svg").read_text()
    assert "data:image/jpeg" in page
    anchors = pvjax.load(run).saved.description.members[0].options["anchors"]
    np.testing.assert_allclose(anchors, np.full((6, 2), 24), rtol=0.35)


def test_evaluate_repeats_the_trial(run, data, call):
    code, out, _ = call("evaluate", run, "--data", data, "--format", "json")
    [trial] = json.loads((run / "results.json").read_text())["trials"]
    assert code == 0 and json.loads(out)["metrics"] == pytest.approx(trial["metrics"], abs=0.01)


def test_predict_pairs_the_files_and_names_a_lone_one(run, data, call, tmp_path):
    files = [data / name for name in ("thermal/1.png", "thermal/2.png", "visible/1.png")]
    code, out, _ = call("predict", run, *files, "--format", "json", "--explain", tmp_path)
    pair, lone = json.loads(out)
    assert code == 1 and "2.png has no partner" in lone["error"]
    _, x, y, *_ = 64 * np.loadtxt(data / "labels/1.txt")
    assert pair["boxes"][0]["label"] == "plain"
    np.testing.assert_allclose(pair["boxes"][0]["box"], [x - 12, y - 12, x + 12, y + 12], atol=5)
    assert Image.open(pair["explanation"]).width > 1024
    assert call("predict", run, *files, "--other", "paper")[0] == 2


def test_boxes_are_in_the_pixels_of_the_given_image(run, data):
    model = pvjax.load(run)
    pair = [Image.open(data / band / "3.png") for band in ("visible", "thermal")]
    [small], [large] = model.predict(pair), model.predict([x.resize((128, 128)) for x in pair])
    np.testing.assert_allclose(large.boxes[0].box, 2 * np.array(small.boxes[0].box), atol=4)
    assert model.predict(pair, confidence=0.9999)[0].document() == {"boxes": []}


def test_the_onnx_graph_gives_the_best_box(run, data, call, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    assert call("export", run, "--out", tmp_path / "m.onnx")[0] == 0
    pair = [
        np.array(Image.open(data / b / "3.png").resize((64, 64))) for b in ("visible", "thermal")
    ]
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx", providers=["CPUExecutionProvider"])
    [boxes], [scores] = session.run(["boxes", "scores"], {"images": np.dstack(pair)[None]})
    best = pvjax.load(run).predict(pair)[0].boxes[0]
    np.testing.assert_allclose(boxes[scores.max(1).argmax()], best.box, atol=0.02)


def test_both_branches_start_from_one_backbone(run, tmp_path):
    saved, module = pvjax.load(run).saved, build("mfnet_small", 2, OPTIONS)

    def drawn(channels, rng):
        shapes = jax.eval_shape(
            module.init, jax.random.key(0), np.zeros((1, 64, 64, channels), "f")
        )
        return jax.tree.map(lambda x: rng.random(x.shape, "f"), shapes)

    single, fresh = drawn(3, np.random.default_rng(0)), drawn(4, np.random.default_rng(1))
    member = saved.description.members[0]
    grey = member.model_copy(
        update={"preprocessing": Preprocessing(height=64, width=64, channels=3)}
    )
    pixels = {"pixels": {"mean": np.zeros(3, "f"), "std": np.ones(3, "f")}}
    type(saved)(saved.with_description(members=[grey]).description, [single | pixels]).save(
        path := tmp_path / "single.safetensors"
    )
    task = SimpleNamespace(
        module=module,
        config=SimpleNamespace(model=ModelConfig(start_from=str(path))),
        adapt=lambda *variables: Detection.adapt(None, *variables),
        classes=CLASSES,
        preprocessing=member.preprocessing,
        train_batches=lambda *_: ({"image": np.zeros((1, 4, 4, 4))} for _ in range(20)),
    )
    task._earlier_variables = lambda *args: Detection._earlier_variables(task, *args)
    started = Detection.starting_variables(task, fresh)["params"]
    backbone = single["params"]["backbone"]
    np.testing.assert_equal(started["visible"], backbone)
    np.testing.assert_equal(started["thermal"]["level4"], backbone["level4"])
    stem = backbone["stem"]["conv"]["kernel"].sum(2, keepdims=True)
    np.testing.assert_allclose(started["thermal"]["stem"]["conv"]["kernel"], stem)


def test_painting_is_seeded_and_its_folder_checks_out(call, tmp_path):
    def paint(name, seed):
        call("data", "paint", "--out", tmp_path / name, "--pairs", 20, "--side", 96, "--seed", seed)
        return [path.read_bytes() for path in sorted((tmp_path / name).rglob("*.*"))]

    assert paint("a", 0) == paint("b", 0) != paint("c", 1)
    assert call("data", "paint", "--out", tmp_path / "a")[0] == 2
    found = json.loads(call("data", "check", tmp_path / "a", "--format", "json")[1])
    assert (found["images"], found["pairs"], found["problems"]) == (20, True, [])
