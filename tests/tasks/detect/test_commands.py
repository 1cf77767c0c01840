"""One small detector is trained, and then used as a user would."""

import json
import shutil

import jax
import numpy as np
import pytest
from PIL import Image

import pvjax
from pvjax.cli import main
from pvjax.data.images import Preprocessing
from pvjax.models.build import build
from pvjax.tasks.detect.task import Detection
from pvjax.tasks.registry import parse_config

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


def test_both_branches_start_from_one_backbone(run, data, tmp_path):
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
    model = {"name": "mfnet_small", "options": OPTIONS, "start_from": str(path)}
    task = Detection(parse_config({"data.source": str(data), "model": model}, "test"))
    started = task.starting_variables(fresh)["params"]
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


def test_the_limit_on_boxes_grows_for_a_dense_frame_unless_it_is_fixed(run, data, tmp_path, capsys):
    """The frame is one training scene, repeated 11 × 11 times."""
    scene = [
        np.array(Image.open(data / band / "3.png").resize((64, 64)))
        for band in ("visible", "thermal")
    ]
    frame = [np.tile(np.atleast_3d(band), (11, 11, 1)) for band in scene]
    model = pvjax.load(run)
    assert model.saved.description.max_boxes == 100
    assert len(model.detect(*frame, keep_size=True)) >= 121

    fixed = type(model)(model.saved.with_description(max_boxes_is_fixed=True))
    with pytest.warns(UserWarning, match="reaches the limit of 100 boxes"):
        [result] = fixed.predict(frame, keep_size=True)
    assert len(result.boxes) == 100

    for band, pixels in zip(("visible", "thermal"), scene, strict=True):
        Image.fromarray(pixels).save(tmp_path / f"0_{band}.png")
    lines = (f"1 {(x + 1) / 12} {(y + 1) / 12} 0.05 0.05\n" for x, y in np.ndindex(11, 11))
    (tmp_path / "0_thermal.txt").write_text("".join(lines))
    (tmp_path / "classes.txt").write_text("\n".join(CLASSES))
    assert model.evaluate(str(tmp_path), None, None).document["max_boxes"] == 300
    assert fixed.evaluate(str(tmp_path), None, None).document["max_boxes"] == 100
    assert "an image has 121 labelled boxes" in capsys.readouterr().err


def test_evaluate_forgives_boxes_in_an_ignore_region(run, data, tmp_path):
    """Two scenes show an object. One has it labelled, and the other is ignored as a whole."""
    for number in (1, 3):
        for band in ("visible", "thermal"):
            shutil.copy(data / band / f"{number}.png", tmp_path / f"{number}_{band}.png")
    shutil.copy(data / "labels/1.txt", tmp_path / "1_thermal.txt")
    (tmp_path / "classes.txt").write_text("\n".join([*CLASSES, "ignore"]))
    model, precisions = pvjax.load(run), []
    for labels in ("", "2 0.5 0.5 1 1"):
        (tmp_path / "3_thermal.txt").write_text(labels)
        metrics = model.evaluate(str(tmp_path), None, None).document["metrics"]
        precisions.append(metrics["precision"])
    assert precisions == [0.5, 1]
