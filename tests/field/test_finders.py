from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from scipy import ndimage

from pvjax.data.images import Preprocessing
from pvjax.field import tiling
from pvjax.field.finders import _crop_regions, detector_finder
from pvjax.field.findings import Sighting
from pvjax.field.inspection import inspect


def hot_boxes(image):
    places = ndimage.find_objects(ndimage.label(image[..., 0] > 230)[0])
    return [(x.start, y.start, x.stop, y.stop) for y, x in places]


def detector(bands, modality=None):
    """Stands in for a network: it boxes whatever is white in its last image."""
    model = SimpleNamespace(bands=bands, modality=modality, tiles=[])
    model.preprocessing = Preprocessing(height=96, width=128, channels=4 if bands == 2 else 1)

    def detect(*tiles, confidence):
        model.tiles.append([tile.shape for tile in tiles])
        return [("hot", 0.9, box) for box in hot_boxes(tiles[-1])]

    model.detect = detect
    return model


@pytest.mark.parametrize("size", [(64, 64), (50, 90), (400, 400)])
def test_tiles_find_what_the_whole_image_shows_each_once(size):
    image, rng = np.zeros((200, 301, 1), np.uint8), np.random.default_rng(0)
    for y, x in np.ndindex(7, 15):
        image[20 * y :, 20 * x :][: rng.integers(4, 19), : rng.integers(4, 19)] = 255
    image[150:190, 10:280] = 255  # Larger than a tile.
    found = tiling.search(lambda x: [Sighting("hot", 1, b) for b in hot_boxes(x)], [image], size)
    assert sorted(each.box for each in found) == sorted(hot_boxes(image))


def test_one_place_keeps_its_surest_label():
    guesses = [Sighting("a", 0.6, (9, 9, 20, 20)), Sighting("b", 0.8, (8, 8, 22, 22))]
    assert tiling.search(lambda _: guesses, [np.zeros((40, 40, 1))], (64, 64)) == guesses[1:]


def test_a_model_of_one_band_gets_that_band_in_tiles_of_its_own_proportions():
    pair = np.zeros((192, 256, 3)), np.zeros((192, 256, 1))
    detector_finder(model := detector(1, "visible"), None, None, 256)(*pair)
    detector_finder(model, "thermal", None, None)(*pair)
    assert model.tiles == [[(192, 256, 3)]] + 9 * [[(96, 128, 1)]]


def test_a_model_of_pairs_finds_each_fault_once_and_names_a_lone_frame(copy_flight, tmp_path):
    folder = copy_flight(3)
    (folder / "DJI_2_V.JPG").unlink()
    inspection = inspect(folder, tmp_path / "out", detector_finder(detector(2), None, None, None))
    assert len(inspection.findings) == 3 and "Searched 2 of 3" in inspection.summary[-1]
    assert "DJI_2_T.JPG was not searched" in " ".join(inspection.problems)


def test_a_turned_module_is_cut_out_straight():
    mask = np.zeros((100, 100), np.uint8)
    cv2.fillPoly(mask, [cv2.boxPoints(((50, 45), (24, 60), 30)).round().astype(np.int32)], 1)
    mask[2:5, 2:5] = 1
    [(crop, _)] = _crop_regions(200 * mask[..., None], mask)
    np.testing.assert_allclose(sorted(crop.shape), (24, 60), atol=3)
    assert crop[2:-2, 2:-2].min() > 150
