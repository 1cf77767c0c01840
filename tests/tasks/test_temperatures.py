"""Models that take temperatures in place of the picture."""

import numpy as np
import pytest
from PIL import Image

import pvjax
from pvjax.data.config import DataConfig
from pvjax.data.dataset import prepare
from pvjax.data.encodings import encode
from pvjax.data.images import Preprocessing
from pvjax.data.inputs import inputs_of, read_scene
from pvjax.errors import InputError


@pytest.fixture(scope="module")
def panels(tmp_path_factory):
    """Two classes 30 K apart. Stretched to a picture, nothing tells them apart."""
    folder, random = tmp_path_factory.mktemp("panels"), np.random.default_rng(0)
    for name, celsius in {"cool": 25, "hot": 55}.items():
        (folder / name).mkdir()
        for number in range(20):
            heat = random.normal(celsius, 2, (16, 16)).astype(np.float32)
            Image.fromarray(heat).save(folder / name / f"{number}.tif")
    return folder


def test_a_model_keeps_to_what_it_was_trained_on(panels, tmp_path):
    experiment = {
        "data": {"temperatures": "absolute"},
        "model": {"name": "thermalnet", "options": {"stem": 16, "widths": [16], "blocks": 0}},
        "train": {"epochs": 20, "batch_size": 16, "learning_rate": 0.03, "ema": 0.5},
        "variants": {"a": {}},
    }
    pvjax.run(experiment, data=str(panels), workdir=str(tmp_path))
    model = pvjax.load(str(tmp_path))
    assert model.evaluate(str(panels), None, "all").document["metrics"]["top1"] == 1
    floats = np.random.default_rng(1).normal(55, 2, (16, 16))
    given = [panels / "cool/0.tif", floats, Image.fromarray(np.float32(floats - 30))]
    assert [each.label for each in model.predict(given)] == ["cool", "hot", "cool"]
    Image.new("L", (16, 16)).save(tmp_path / "a.png")
    for refused in model.predict([tmp_path / "a.png", floats.astype(np.uint8)]):
        assert "holds no temperatures" in refused.error


def test_pictures_and_temperatures_are_cached_apart(panels):
    heat = np.array(Image.open(panels / "cool/0.tif"))
    plain, absolute = (
        prepare(DataConfig(source=str(panels), temperatures=kind)) for kind in (None, "absolute")
    )
    assert np.ptp(plain.image(0)) == 255
    np.testing.assert_allclose(absolute.image(0)[..., 0] / 2 - 20, heat, atol=0.251)
    assert plain.fingerprint == absolute.fingerprint


def test_plain_pictures_are_refused_before_training(stripes):
    with pytest.raises(InputError, match=r"0\.png is a picture, and holds no temperatures"):
        prepare(DataConfig(source=str(stripes), temperatures="local"))


def test_only_the_thermal_band_of_a_pair_is_encoded():
    pair = [np.full((8, 8, 3), (9, 99, 199), np.uint8), np.full((8, 8), 30.0)]
    (visible, thermal), _ = read_scene(list(inputs_of(pair)), 2, "absolute")
    assert (visible[0, 0].tolist(), thermal[0, 0].tolist()) == ([9, 99, 199], [100])


def test_a_local_level_is_a_difference_in_kelvin_in_any_weather():
    heat = np.full((140, 200), 20, np.float32)
    heat[40:100, 40:120] = 35
    heat[40:52, 40:52] += 0.5  # The corner cell, beside the cold ground.
    summer, winter = (encode(heat + offset, "local")[..., 0] for offset in (10, -25))
    np.testing.assert_array_equal(summer, winter)
    assert [summer[5, 5], summer[70, 80], summer[99, 119], summer[45, 45]] == [96, 126, 126, 154]


def test_a_model_of_pictures_is_described_as_released():
    shape = {"height": 8, "width": 8, "channels": 1}
    assert Preprocessing(**shape).model_dump() == shape
