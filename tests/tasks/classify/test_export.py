import json
import shutil
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import pvjax
from pvjax.errors import InputError
from pvjax.export.onnx import export_onnx
from pvjax.tasks.classify.predictor import Classifier


@pytest.fixture
def runtime():
    pytest.importorskip("onnx")
    return pytest.importorskip("onnxruntime")


def test_an_exported_ensemble_predicts_as_before(model_file, make_model, crop, tmp_path, command):
    other, out = make_model(seed=1), tmp_path / "两个.safetensors"
    assert command("export", model_file, "--with", other, "--out", out)[:2] == (0, f"{out}\n")
    assert pvjax.load(out).predict(crop) == pvjax.load(model_file, other).predict(crop)


def test_export_never_replaces_its_input(model_file, tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(model_file, "mine.safetensors")
    (tmp_path / "link.safetensors").symlink_to("mine.safetensors")
    for words in ([], ["--out", "link.safetensors"]):
        code, _, err = command("export", "mine.safetensors", *words)
        assert code == 2 and "Give another --out" in err
    assert command("export", "mine.safetensors", "--out", "photo.jpg")[0] == 2


def test_every_family_converts(family, runtime, tmp_path):
    import onnx

    assert export_onnx(Classifier(family), tmp_path / "model.onnx") < 1e-4
    onnx.checker.check_model(tmp_path / "model.onnx", full_check=True)


def test_onnx_alone_gives_the_predictions(model_file, runtime, tmp_path, command):
    assert command("export", model_file, "--out", tmp_path / "m.onnx")[0] == 0
    session = runtime.InferenceSession(tmp_path / "m.onnx")
    facts = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    assert facts["preprocessing"] == {"height": 40, "width": 24, "channels": 1}
    images = np.random.default_rng(0).integers(0, 256, (7, 40, 24, 1), np.uint8)
    [found] = session.run(["probabilities"], {"images": images})
    for row, prediction in zip(found, pvjax.load(model_file).predict(images), strict=True):
        named = dict(zip(facts["classes"], row, strict=True))
        assert named == pytest.approx(prediction.probabilities, abs=1e-5)


def test_a_wrong_graph_is_not_written(model_file, runtime, tmp_path, monkeypatch):
    from pvjax.export.rules import RULES

    monkeypatch.setitem(RULES, "max", RULES["min"])
    with pytest.raises(InputError, match="differs from JAX"):
        export_onnx(pvjax.load(model_file), tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())


def test_an_untranslated_primitive_is_named(runtime):
    from pvjax.export.graph import to_onnx

    with pytest.raises(InputError, match="sort"):
        to_onnx(lambda images: {"sorted": jnp.sort(images)}, (4, 4, 1))


def test_a_missing_extra_is_named(model_file, tmp_path, command, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    code, _, err = command("export", model_file, "--out", tmp_path / "m.onnx")
    assert code == 2 and "pvjax[onnx]" in err
