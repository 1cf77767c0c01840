import csv
import io
import os
import subprocess
import sys

import cv2
import numpy as np
import pytest
from PIL import Image
from scipy.special import softmax

import pvjax
from pvjax.data.images import decode
from pvjax.data.inputs import in_batches
from pvjax.errors import InputError
from pvjax.tasks.classify.crops import COLOUR, FRAME
from pvjax.weights.model_file import read_model


@pytest.fixture(scope="module")
def model(model_file):
    return pvjax.load(model_file)


def chances(prediction):
    return np.array([p for _, p in sorted(prediction.probabilities.items())])


def test_probabilities_are_the_scaled_mean_over_flips(model, model_file, crop):
    saved = read_model(str(model_file))
    views = np.stack([crop, crop[::-1], crop[:, ::-1], crop[::-1, ::-1]])[..., None]
    logits = saved.modules()[0].apply(saved.variables[0], np.float32((views / 255 - 0.5) / 0.2))
    expected = softmax(np.mean(logits, 0) / 0.5)
    [found] = model.predict(crop)
    np.testing.assert_allclose([found.probabilities[c] for c in model.classes], expected, atol=1e-5)
    assert found.label == model.classes[expected.argmax()] == next(iter(found.probabilities))


def test_paths_pil_images_and_arrays_are_identical(model, crop, crop_file):
    with Image.open(crop_file) as opened:
        forms = [crop_file, str(crop_file.parent), opened, crop, crop[None, ..., None], [crop]]
        results = [model.predict(form) for form in forms]
    assert all(result.probabilities == results[0][0].probabilities for [result] in results)


def test_neighbours_in_a_batch_do_not_matter(model, monkeypatch):
    monkeypatch.setattr("pvjax.runtime.cores", lambda: 4)
    images = np.random.default_rng(1).integers(0, 256, (70, 40, 24, 1), np.uint8)
    alone = [chances(model.predict(image)[0]) for image in images]
    np.testing.assert_allclose([chances(p) for p in model.predict(images)], alone, atol=1e-5)


def test_a_generator_may_reuse_its_buffer(model, crop):
    def frames():
        yield (buffer := crop.copy())
        buffer[:] = 0
        yield buffer

    assert model.predict(frames()) == model.predict([crop, 0 * crop])


def test_batches_keep_order_and_read_only_a_little_ahead():
    source = iter(range(10_000))
    results = in_batches(lambda batch: batch, source, 4)
    assert [next(results) for _ in range(10)] == list(range(10))
    assert next(source) < 50


def test_every_form_of_a_file_gives_the_clean_result(make_model, crop, tmp_path, command):
    crop[0, :2] = 0, 255
    folder, grey, exif = tmp_path / "现场 照片" / "nested", Image.fromarray(crop), Image.Exif()
    folder.mkdir(parents=True)
    exif[0x0112] = 3
    grey.save(folder / "0 clean.png")
    grey.rotate(180).save(folder / "turned.png", exif=exif)
    grey.rotate(-90, expand=True).save(folder / "landscape.png")
    for mode, name in {"RGB": "a.BMP", "RGBA": "b.PNG", "P": "c.png", "CMYK": "d.tif"}.items():
        grey.convert(mode).save(folder / name)
    grey.save(folder / "e.webp", lossless=True)
    grey.save(folder / "really a png.JPG", "PNG")
    grey.save(folder / "no ending", "TIFF")
    Image.fromarray(crop.astype(np.uint16) * 7 + 29_000).save(folder / "deep.tiff")
    Image.fromarray(crop.astype(np.float32) / 8 + 20.3).save(folder / "celsius.tiff")
    grey.save(folder / "lossy.jpg")
    grey.save(folder / "lossy.mpo", save_all=True, append_images=[grey.rotate(180)])
    (folder / "__MACOSX").mkdir()
    for junk in ("desktop.ini", ".DS_Store", "__MACOSX/._a.png"):
        (folder / junk).write_bytes(b"junk")

    code, rows, err = command("predict", make_model(), folder.parent, "--format", "json")
    assert (code, len(rows), err) == (0, 14, "")
    lossy, exact = ([r for r in rows if ("lossy" in r["path"]) == kind] for kind in (True, False))
    for first, *others in (lossy, exact):
        for row in others:
            assert row["probabilities"] == pytest.approx(first["probabilities"], abs=1e-6), row


def test_camera_files_are_read_as_the_picture_they_show(model, real_data):
    for path in (real_data / "radiometric").iterdir():
        with pytest.warns(UserWarning):
            [found], [shown] = model.predict(path), model.predict(np.asarray(Image.open(path)))
        assert found.probabilities == shown.probabilities
        assert FRAME in found.warnings


def test_bad_files_are_named_and_the_rest_are_labelled(model_file, crop_file, command):
    bad = {"empty.jpg": b"", "cut.png": crop_file.read_bytes()[:200], "text.jpg": b"hello"}
    for name, content in bad.items():
        (crop_file.parent / name).write_bytes(content)
    words = ("predict", model_file, crop_file.parent, crop_file, "gone.png", "--format")
    code, rows, err = command(*words, "json")
    assert code == 1
    assert [set(row) for row in rows if "error" in row] == [{"path", "error"}] * 4
    assert [row["path"] for row in rows if "label" in row] == [str(crop_file)]
    assert all(name in err for name in [*bad, "gone.png"])


def test_csv_holds_the_top_classes_as_text(model_file, crop_file, command):
    _, out, _ = command("predict", model_file, crop_file, "--format", "csv", "--top", 9)
    [row] = csv.DictReader(io.StringIO(out))
    assert {row[k] for k in row if "label" in k} == {"Cell", "Diode", "热斑", "'=Soiling"}
    assert sum(float(row[k]) for k in row if "probability" in k) == pytest.approx(1)


@pytest.mark.parametrize(
    ("shape", "doubts"),
    [
        ((24, 40), ()),
        ((200, 120), ()),
        ((40, 24, 3), (COLOUR,)),
        ((120, 160), (FRAME,)),
        ((720, 1280, 3), (COLOUR, FRAME)),
    ],
)
def test_a_crop_model_doubts_frames_and_colour(model, shape, doubts, recwarn):
    [found] = model.predict(np.random.default_rng(0).integers(0, 256, shape, np.uint8))
    assert found.warnings == doubts
    assert sum(str(w.message).startswith("An image") for w in recwarn) == len(doubts)


def test_other_models_neither_turn_nor_doubt(make_model):
    model = pvjax.load(make_model(shape=(16, 16, 3)))
    photo = np.random.default_rng(0).integers(0, 256, (480, 640, 3), np.uint8)
    stretched = Image.fromarray(photo).resize((16, 16), Image.Resampling.BILINEAR)
    assert model.predict(photo) == model.predict(decode(stretched))


def test_the_rules_for_other(model, make_model, crop):
    assert model.predict(crop, other="fitted")[0].label == "other"
    assert model.predict(crop)[0].label != "other"
    many = pvjax.load(make_model(classes=tuple("abcdefghijklmnopqrst")))
    two = pvjax.load(make_model(classes=("a", "b")))
    assert many.predict(crop, other="paper")[0].label == "other"
    assert two.predict(crop, other="paper")[0].label != "other"
    with pytest.raises(InputError, match="no fitted threshold"):
        two.predict(crop, other="fitted")


def test_an_ensemble_averages_logits_across_sizes(make_model, crop):
    paths = make_model(), make_model(seed=1, shape=(16, 16, 3))
    each = [np.log(chances(pvjax.load(path).predict(crop)[0])) for path in paths]
    [joint] = pvjax.load(*paths).predict(crop)
    np.testing.assert_allclose(chances(joint), softmax(np.mean(each, 0)), atol=1e-6)


def test_bad_usage_gets_one_message(model_file, make_model, crop_file, tmp_path, command):
    (tmp_path / "bare").mkdir()
    cases = {
        "holds no images": [tmp_path / "bare"],
        "same classes": [crop_file, "--with", make_model(classes=("a", "b"))],
        "cannot run": [crop_file, "--with", make_model(task="dream")],
        "lies in the input": [crop_file.parent, "--explain", crop_file.parent / "why"],
        "--explain DIR": [crop_file, "--features"],
        "--top 0": [crop_file, "--top", 0],
    }
    for message, words in cases.items():
        code, out, err = command("predict", model_file, *words)
        assert (code, out, err.count("\n")) == (2, "", 1)
        assert message in err


def test_prediction_imports_no_training_library(model_file, crop_file):
    script = (
        "import sys, pvjax.cli; assert 'jax' not in sys.modules; "
        "assert pvjax.cli.main(['predict', *sys.argv[1:]]) == 0; "
        "print(*sys.modules)"
    )
    words = [sys.executable, "-c", script, model_file, crop_file]
    loaded = subprocess.run(words, capture_output=True, text=True, check=True, env=os.environ)
    heavy = {"tensorflow_datasets", "grain", "orbax", "sklearn", "optax", "matplotlib", "cv2"}
    assert not heavy & set(loaded.stdout.split())


def test_a_video_gives_a_frame_at_each_interval(model_file, crop_file, tmp_path, command):
    path = tmp_path / "fixed camera.avi"
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter_fourcc(*"MJPG"), 10, (24, 40))
    for number in range(25):
        writer.write(np.full((40, 24, 3), 10 * number, np.uint8))
    writer.release()
    code, rows, _ = command("predict", model_file, path, "--interval", 0.8, "--format", "json")
    assert code == 0 and [row["time"] for row in rows] == [0, 0.8, 1.6, 2.4]
    [still] = pvjax.load(model_file).predict(np.full((40, 24), 160, np.uint8))
    assert rows[2]["path"] == f"{path}#16"
    assert rows[2]["probabilities"] == pytest.approx(still.probabilities, abs=0.01)
    assert command("predict", model_file, crop_file, "--interval", 1)[0] == 2
    path.write_bytes(b"no video")
    assert command("predict", model_file, path)[0] == 1
