import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from pvjax.data import windows
from pvjax.data.annotations import Shape, boxes_of, corners
from pvjax.data.augment import AugmentConfig, recolour_bands
from pvjax.data.config import DataConfig
from pvjax.data.shapes import open_annotated
from pvjax.data.splits import split_sequences
from pvjax.data.synthetic import backgrounds, defects
from pvjax.errors import InputError

SEEDS = st.integers(0, 10**6)
SQUARE = Shape("hot", corners(40, 30, 56, 42))


def scene():
    image = np.zeros((80, 112, 4), np.uint8)
    image[30:42, 40:56] = 200
    return image


def parts_of(splits):
    return splits.train, splits.val, splits.test


def split(folders, given=-1, copies=None, **config):
    n = len(folders)
    copies = np.arange(n) if copies is None else copies
    holds = np.ones((n, 1), bool)
    return split_sequences(folders, np.resize(given, n), copies, holds, DataConfig(**config))


@given(st.lists(st.integers(1, 30), min_size=3, max_size=9), SEEDS)
def test_a_folder_lies_in_one_part(sizes, seed):
    folders = np.repeat(np.arange(len(sizes)), sizes).astype(str)
    parts = parts_of(split(list(folders), split_seed=seed))
    assert sorted(np.concatenate(parts)) == list(range(len(folders)))
    assert all(map(len, parts)) and sum(len(set(folders[p])) for p in parts) == len(sizes)


def test_folds_stretches_given_parts_and_copies():
    tested = [split(list("aabbbcd"), folds=4, fold=k).test.tolist() for k in range(4)]
    assert sorted(tested) == [[0, 1], [2, 3, 4], [5], [6]]
    lone = split([""] * 200)
    assert (len(lone.test), len(set(lone.test // 10)), lone.protocol) == (20, 2, "by stretch")
    own = split([""] * 6, [0, 0, 0, 1, 2, 2], copies=np.array([0, 1, 2, 3, 4, 0]))
    assert [part.tolist() for part in parts_of(own)] == [[1, 2], [3], [4, 5]]
    with pytest.raises(InputError, match="has no labelled shape"):
        split(["", ""])


@given(SEEDS)
def test_both_bands_and_the_shapes_move_together(seed):
    config = AugmentConfig(flip=True, rotate=180, zoom=0.3, shift=2, squeeze=0.3)
    window, [shape] = windows.cut(scene(), [SQUARE], (64, 96), config, np.random.default_rng(seed))
    assert (window[..., 0] == window[..., 3]).all()
    if (shape.points > 1).all() and (shape.points < [95, 63]).all():
        y, x = np.indices((64, 96)) + 0.5
        centre = [np.average(axis, weights=window[..., 3]) for axis in (x, y)]
        np.testing.assert_allclose(shape.points.mean(0), centre, atol=0.1)


def test_a_sliver_is_no_target_and_a_larger_part_is_clipped():
    assert not list(windows.in_view([SQUARE], (80, 42)))
    assert [box for _, box in windows.in_view([SQUARE], (80, 50))] == [(40, 30, 50, 42)]


def test_a_pasted_defect_is_labelled_and_erasing_spares_defects():
    pasted = erased = 0
    for rng in map(np.random.default_rng, range(40)):
        image = scene()
        new = windows.paste(image, [SQUARE], scene(), SQUARE, rng)
        expected = scene()
        for x0, y0, x1, y1 in boxes_of(new).astype(int):
            expected[y0:y1, x0:x1], pasted = 200, pasted + 1
        assert (image == expected).all()
        windows.erase(image, [SQUARE], rng)
        assert (image[30:42, 40:56] == 200).mean() > 0.5
        erased += (image != expected).any()
    assert pasted and erased


@given(SEEDS)
def test_a_mosaics_boxes_lie_on_their_own_scenes_pixels(seed):
    scenes = [np.zeros((80, 96, 1), np.uint8) for _ in range(4)]
    for number, scene in enumerate(scenes, 1):
        scene[30:42, 40:56] = 50 * number
    labelled = [(scene, [Shape(str(scene.max()), SQUARE.points)]) for scene in scenes]
    image, rng = np.full((64, 64, 1), 255, np.uint8), np.random.default_rng(seed)
    shapes = windows.mosaic(image, labelled, AugmentConfig(flip=True), rng)
    assert image.max() < 255
    for shape, (x0, y0, x1, y1) in zip(shapes, boxes_of(shapes).round().astype(int), strict=True):
        own = image == int(shape.label)
        assert own[y0:y1, x0:x1].all() and own.sum() == (x1 - x0) * (y1 - y0)


def test_hue_turns_the_visible_colours_and_leaves_the_thermal_band():
    images = np.random.default_rng(0).uniform(0.4, 0.6, (4, 2, 2, 4)).astype("f")
    turned = jax.jit(recolour_bands, static_argnums=2)(
        jax.random.key(0), images, AugmentConfig(hue=90)
    )
    assert abs(turned - images)[..., :3].max() > 0.02 and (turned == images)[..., 3].all()
    for figure in (np.mean, np.std):
        np.testing.assert_allclose(
            figure(turned[..., :3], -1), figure(images[..., :3], -1), atol=1e-5
        )


def test_batches_depend_on_the_step_alone():
    dataset = open_annotated(DataConfig(source="synthetic_pairs", paint=40, size=(96, 96)))
    splits = dataset.split(dataset.config)
    config = AugmentConfig(window=32, zoom=0.2, paste=0.5, erase=0.5, mosaic=0.5)

    def images(steps, **options):
        batches = windows.train_batches(
            dataset, splits.train, config, lambda *_: {}, batch_size=8, seed=1, **options
        )
        return np.stack([batch["image"] for batch in itertools.islice(batches, steps)])

    np.testing.assert_array_equal(images(5)[3:, 4:], images(2, start_step=3, shard=(1, 2)))


@pytest.mark.parametrize("label", defects.CLASSES)
def test_heat_is_alike_for_all_classes_and_only_internal_is_invisible(label):
    def painted(label):
        visible, thermal = np.full((40, 40, 3), 90, np.uint8), np.full((40, 40, 1), 90, np.uint8)
        defects.paint_defect(visible, thermal, (5, 10, 35, 30), label, np.random.default_rng(0))
        return visible, thermal

    visible, thermal = painted(label)
    assert (thermal == painted("internal")[1]).all() and thermal.max() > 105
    assert (visible == 90).all() == (label == "internal")


def test_boxes_hold_all_the_heat_and_lie_on_modules_and_decoys_are_cold(monkeypatch):
    monkeypatch.setattr(defects, "MISREGISTRATION", 0)
    decoys = 0
    for rng in map(np.random.default_rng, range(8)):
        clean = backgrounds.rendered((128, 160), rng)
        assert (backgrounds.find_modules(clean.visible) == clean.modules).mean() > 0.8
        visible, thermal, shapes = defects.paint_scene(*clean, rng)
        outside = np.ones((128, 160), bool)
        for x0, y0, x1, y1 in boxes_of(shapes).astype(int):
            outside[y0:y1, x0:x1] = False
            assert clean.modules[y0:y1, x0:x1].mean() >= 0.9
        assert (thermal == clean.thermal)[outside].all()
        decoys += (visible != clean.visible)[outside].any()
    assert decoys >= 6


def test_each_part_is_painted_on_its_own_stretch_of_a_flight(tmp_path):
    for frame in range(30):
        Image.new("RGB", (80, 72), (50, 70, 140)).save(tmp_path / f"DJI_{frame}_V.png")
        Image.new("L", (80, 72), 5 * frame).save(tmp_path / f"DJI_{frame}_T.png")
    before = sorted(tmp_path.iterdir())
    dataset = open_annotated(DataConfig(source=str(tmp_path), paint=30, size=(64, 64)))
    frames = [set(), set(), set()]
    for index, painted in enumerate(dataset.samples):
        frames[painted.part].add(round(np.percentile(dataset.original(index)[1], 2) / 5))
    assert max(frames[0]) + 1 < min(frames[1]) and max(frames[1]) + 1 < min(frames[2])
    assert dataset.name.startswith("synthetic") and sorted(tmp_path.iterdir()) == before
