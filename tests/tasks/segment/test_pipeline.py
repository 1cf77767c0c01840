"""A small segmenter is trained, then a classifier behind it, and both are used as a user would."""

import json

import numpy as np
import pytest
from PIL import Image

import pvjax
from pvjax.cli import main
from pvjax.errors import InputError
from pvjax.field.finders import ClassifierFinder
from pvjax.tasks.classify.config import Config
from pvjax.tasks.classify.predictor import Classifier
from pvjax.tasks.classify.task import Classification
from pvjax.tasks.segment.network import MaskNetwork
from pvjax.tasks.task import clear_caches
from pvjax.weights.model_file import SavedModel, read_model

FAST = ["train.batch_size=8", "train.optimizer=adamw", "train.learning_rate=0.03"]


def frame(rng, spot=False):
    """A warm panel on cool ground, and its mask."""
    (x, y), mask = rng.integers(2, 16, 2), np.zeros((48, 64), bool)
    mask[y : y + 28, x : x + 40] = True
    pixels = rng.integers(20, 60, mask.shape) + 110 * mask
    pixels[y + 8 : y + 20, x + 4 : x + 16] += 85 * spot
    return pixels.astype(np.uint8), mask


def train(model, data, workdir, *settings):
    words = ["train", "--model", model, "--data", data, "--workdir", workdir, "--set", *settings]
    assert main([*map(str, words), *FAST]) == 0
    return workdir


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root, rng = tmp_path_factory.mktemp("frames"), np.random.default_rng(0)
    others = np.random.default_rng(2)
    for i in range(40):
        pixels, mask = frame(rng, i % 2)
        label = ("normal", "hot")[i % 2]
        files = {"arrays/images": pixels, "arrays/masks": mask, f"again/{label}": pixels}
        files[f"faults/{label}"], _ = frame(others, i % 2)
        for folder, content in files.items():
            (root / folder).mkdir(parents=True, exist_ok=True)
            Image.fromarray(content).save(root / folder / f"{i}.png")
    stray = np.array(Image.open(root / "arrays/masks/0.png").convert("L"))
    stray[-2:, -2:] = 85
    Image.fromarray(stray).save(root / "arrays/masks/0.png")
    (root / "arrays/labelmap.txt").write_text("panel:255,255,255")
    return root


@pytest.fixture(scope="module")
def segmenter(data):
    options = ["encoder=[[2,4,4]]", "decoder=[]", "patch=1"]
    settings = [f"model.options.{option}" for option in options]
    settings += ["data.size=[24,32]", "augment.shift=2", "train.epochs=40", "train.eval_every=40"]
    return train("u2net_small", data / "arrays", data / "segmenter", *settings)


@pytest.fixture(scope="module")
def classifier(data, segmenter):
    """Its segmenter's file is gone by the time that it is used."""
    read_model(str(segmenter)).save(lent := data / "lent.safetensors")
    settings = [f"model.options.{option}" for option in ("stem=8", "widths=[8]", "blocks=0")]
    settings += [f"data.segmenter={lent}", "data.size=[24,32]", "data.split=random"]
    settings += ["train.epochs=30", "train.eval_every=30"]
    train("thermalnet", data / "faults", data / "classifier", *settings)
    lent.unlink()
    return data / "classifier"


@pytest.fixture
def call(capsys):
    def call(*words):
        capsys.readouterr()
        return main([str(word) for word in words]), *capsys.readouterr()

    return call


def inverted(segmenter):
    saved = read_model(str(segmenter))
    params = saved.variables[0]["params"]
    params["head"] = {name: -value for name, value in params["head"].items()}
    return saved


def test_evaluate_repeats_the_figures_of_training(segmenter, data, call):
    [trial] = json.loads((segmenter / "results.json").read_text())["trials"]
    assert trial["metrics"]["iou"] > 0.9 and "IoU" in (segmenter / "report.html").read_text()
    code, out, _ = call("evaluate", segmenter, "--data", data / "arrays", "--format", "json")
    assert code == 0 and json.loads(out)["metrics"] == pytest.approx(trial["metrics"], abs=1e-3)
    code, out, _ = call("data", "check", data / "arrays", "--format", "json")
    assert json.loads(out)["classes"] == {"panel": 40}


def test_a_skipped_shape_is_named_in_the_results(segmenter, data, call):
    [trial] = json.loads((segmenter / "results.json").read_text())["trials"]
    [message] = trial["data"]["skipped_shapes"]
    assert message.startswith("masks/0.png: the value 85")
    assert "1 unusable shape skipped" in (segmenter / "report.html").read_text()
    _, out, _ = call("evaluate", segmenter, "--data", data / "arrays", "--format", "json")
    assert json.loads(out)["skipped_shapes"] == [message]


def test_predict_writes_masks_at_the_images_size_and_goes_on(segmenter, tmp_path, call):
    pixels, mask = frame(np.random.default_rng(1))
    (folder := tmp_path / "in").mkdir()
    Image.fromarray(pixels).save(folder / "a.png")
    (folder / "b.png").write_text("broken")
    flags = ("--masks", tmp_path / "masks", "--explain", tmp_path / "why", "--format", "json")
    code, out, _ = call("predict", segmenter, folder, *flags)
    good, bad = json.loads(out)
    written = np.asarray(Image.open(good["files"]["panel"])) == 255
    assert code == 1 and "b.png" in bad["error"] and (written == mask).mean() > 0.95
    assert good["shares"]["panel"] == written.mean()
    assert Image.open(good["explanation"]).size == (64, 48)
    np.testing.assert_array_equal(pvjax.load(segmenter).predict(pixels)[0].masks["panel"], written)
    code, _, err = call("predict", segmenter, folder, "--masks", folder / "masks")
    assert code == 2 and "lies in the input" in err


def test_onnx_gives_the_same_mask(segmenter, tmp_path, call):
    onnxruntime = pytest.importorskip("onnxruntime")
    assert call("export", segmenter, "--out", tmp_path / "a.onnx")[0] == 0
    pixels = frame(np.random.default_rng(1))[0][::2, ::2]
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    [chances] = session.run(None, {"images": pixels[None, ..., None]})
    [result] = pvjax.load(segmenter).predict(pixels)
    np.testing.assert_array_equal(chances[0, ..., 0] > 0.5, result.masks["panel"])


def test_the_classifier_predicts_on_what_it_trained_on(classifier, data, tmp_path, call):
    assert call("export", classifier, "--out", tmp_path / "a.safetensors")[0] == 0
    model = pvjax.load(tmp_path / "a.safetensors")
    assert "lent" not in model.saved.description.model_dump_json()
    pixels, mask = frame(np.random.default_rng(1))
    [seen] = model.ensemble.fit(pixels[..., None])
    assert np.median(seen[~mask[::2, ::2]]) == 0 and np.median(seen[mask[::2, ::2]]) > 130

    scored = model.evaluate(str(data / "faults"), None, None)
    logits = np.load(next(classifier.glob("*/predictions.npz")))["test"]
    again = model.ensemble.logits(
        [
            model.ensemble.fit(np.asarray(Image.open(data / "faults" / p.path))[..., None])
            for p in scored.predictions
        ]
    )
    np.testing.assert_allclose(again, logits, atol=1e-3)
    with pytest.raises(InputError, match="safetensors"):
        model.portable()


def test_a_segmenter_that_learnt_the_test_frames_is_refused(segmenter, data, tmp_path):
    masked = {"model.name": "thermalnet", "data.segmenter": segmenter}
    with pytest.raises(InputError, match=r"data.segmenter.* was trained on \d of this trial's"):
        pvjax.run(masked, data=data / "again", workdir=tmp_path)


def test_the_cache_notices_other_weights_in_the_same_file(segmenter, data, tmp_path):
    def corner(saved):
        saved.save(tmp_path / "a.safetensors")
        clear_caches()
        settings = {"source": str(data / "faults"), "segmenter": str(tmp_path / "a.safetensors")}
        return Classification(Config(data=settings)).dataset.images([0])[0, -1, -1, 0]

    assert corner(read_model(str(segmenter))) == 0 and corner(inverted(segmenter)) >= 20


def test_a_frames_label_becomes_a_sighting_on_the_fault(classifier, segmenter):
    find = ClassifierFinder(pvjax.load(classifier), None, None, None, ())
    assert find(None, frame(np.random.default_rng(1))[0][..., None]) == []
    pixels, _ = frame(np.random.default_rng(1), spot=True)
    [sighting] = find(None, pixels[..., None])
    (x0, y0, x1, y1), (y, x) = sighting.box, np.argwhere(pixels > 200).mean(0)
    assert sighting.label == "hot" and x0 < x < x1 and y0 < y < y1 and x1 - x0 < 32
    with pytest.raises(InputError, match="another segmenter"):
        ClassifierFinder(pvjax.load(classifier), MaskNetwork(inverted(segmenter)), None, None, ())


def test_a_classifier_of_crops_sees_each_region(classifier, segmenter):
    saved = read_model(str(classifier))
    [member] = saved.description.members
    upright = member.preprocessing.model_copy(update={"height": 32, "width": 20})
    member = member.model_copy(update={"segmenter": None, "preprocessing": upright})
    model = Classifier(
        SavedModel(saved.description, saved.variables).with_description(members=[member])
    )
    with pytest.raises(InputError, match="--segmenter"):
        ClassifierFinder(model, None, None, None, ())
    pixels, mask = frame(np.random.default_rng(1), spot=True)
    finders = (
        ClassifierFinder(model, pvjax.load(segmenter).network, None, None, [healthy])
        for healthy in model.classes
    )
    [sighting] = [each for find in finders for each in find(None, pixels[..., None])]
    y, x = np.argwhere(mask)[0]
    np.testing.assert_allclose(sighting.box, (x, y, x + 40, y + 28), atol=3)


def test_inspect_refuses_wrong_models_before_it_reads_a_frame(classifier, segmenter, call):
    for flags, message in [
        (["--model", "none", "--segmenter", segmenter], "--segmenter needs --model"),
        (["--model", segmenter], "is a segmenter"),
        (["--model", classifier, "--segmenter", classifier], "is not a segmenter"),
        (["--model", classifier, "--tile", 64], "--tile needs a detector"),
        (["--model", classifier, "--healthy", "norml"], "Did you mean 'normal'"),
        (["--model", classifier, "--confidence", 50], "between 0 and 1"),
    ]:
        code, _, err = call("inspect", "nowhere", "--out", "out", *flags)
        assert code == 2 and message in " ".join(err.split())
