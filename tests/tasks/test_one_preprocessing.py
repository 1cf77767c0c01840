"""`evaluate` repeats a trial's test metrics on files of many sizes, poses and modes."""

import numpy as np
import pytest
from PIL import Image

import pvjax

TINY = {"widths": [0, 0, 8, 8, 8, 8, 8], "dense": False, "three_scales": False}
ONE_LEVEL = {"encoder": [[2, 4, 4]], "decoder": [], "patch": 2}


class Width(pvjax.SimpleTask):
    outputs, losses = ("width",), ("mae",)

    @staticmethod
    def samples(files, config):
        return (pvjax.Sample(name, len(name) / 8) for name in files.names if name.endswith("png"))

    @staticmethod
    def loss(outputs, targets):
        return (outputs[:, 0] - targets) ** 2

    @staticmethod
    def metrics(predictions, targets):
        return {"mae": abs(predictions[:, 0] - targets).mean()}


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("scenes"), np.random.default_rng(0)
    for i in range(40):
        height, width = [(40, 80), (80, 40), (96, 64), (50, 70)][i % 4]
        pixels, (x, y) = rng.integers(0, 60, (height, width), np.uint8), rng.uniform(0, 0.5, 2)
        pixels[int(y * height) :, int(x * width) :][: height // 2, : width // 2] += 150
        image = Image.fromarray(pixels).convert(("L", "RGBA", "P")[i % 3])
        (Image.fromarray(pixels * np.uint16(200)) if i % 7 == 0 else image).save(
            folder / f"{i}.png"
        )
        (folder / f"{i}.txt").write_text(f"0 {x + 0.25} {y + 0.25} 0.5 0.5")
    return folder


@pytest.mark.parametrize(
    "settings",
    [
        {"model": {"name": "mfnet_small", "options": TINY}, "train.epochs": 25},
        {"model": {"name": "u2net_small", "options": ONE_LEVEL}, "train.epochs": 6},
        {"task": f"{__name__}:Width", "model.name": "thermalnet", "model.options.widths": [8]},
    ],
    ids=["detect", "segment", "own"],
)
def test_evaluate_repeats_a_trial(scenes, tmp_path, settings):
    common = {"data.size": [64, 32], "data.test_fraction": 0.3, "train.batch_size": 8}
    common |= {"train.learning_rate": 0.02, "train.eval_every": 50}
    (trial,) = pvjax.run(common | settings, data=scenes, workdir=tmp_path).trials
    scored = pvjax.load(tmp_path).evaluate(str(scenes), None, None).document["metrics"]
    assert scored == pytest.approx(trial.metrics, abs=1e-3)
    assert next(iter(scored.values())) > 0.02
