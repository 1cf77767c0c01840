import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.sparse import coo_array, csgraph

from pvjax.data import duplicates
from pvjax.data.images import decode
from pvjax.data.sources.labelled import scan
from pvjax.data.survey import survey


def groups_of(images):
    signatures = np.stack([duplicates.signature(decode(image)) for image in images])
    return duplicates.group(signatures, np.array([hash(image.tobytes()) for image in images]))


def recompressed(image):
    image.save(file := io.BytesIO(), "JPEG", quality=70)
    return Image.open(file)


@pytest.mark.parametrize("all_pairs", [2048, 100], ids=["all pairs", "trees"])
def test_every_kind_of_copy_joins_its_original_and_nothing_else(picture, monkeypatch, all_pairs):
    monkeypatch.setattr(duplicates, "ALL_PAIRS", all_pairs)
    originals = [picture(seed, 64, 96, colour=True) for seed in range(600)]
    edits = [
        *(lambda image, turn=turn: image.transpose(turn) for turn in Image.Transpose),
        Image.Image.copy,
        recompressed,
        lambda image: image.resize((1200, 1100)),
        lambda image: image.point(lambda value: value * 0.7 + 20),
        lambda image: image.convert("L"),
        lambda image: image.crop((1, 0, 96, 64)),
    ]
    groups = groups_of(originals + [edit(originals[i]) for i, edit in enumerate(edits)])
    assert groups.tolist() == [*range(600), *range(len(edits))]


def test_look_alikes_stay_apart(picture):
    frame = np.full((40, 48), 200.0)
    frame[::13] = frame[:, :2] = frame[:, -2:] = 10
    cells = [np.uint8(frame + np.asarray(picture(seed)) / 25) for seed in range(50)]
    assert np.corrcoef(cells[0].ravel(), cells[1].ravel())[0, 1] > 0.99
    assert len(set(groups_of(list(map(Image.fromarray, cells))))) == 50


def test_plain_pictures_are_copies_only_if_equal():
    assert groups_of([Image.new("L", (9, 9), v) for v in (0, 90, 200, 90)]).tolist() == [0, 1, 2, 1]


@given(st.lists(st.tuples(st.integers(0, 19), st.integers(0, 19)), min_size=1))
def test_duplicates_and_named_groups_merge_into_connected_components(images):
    pictures, days = np.array(images).T
    duplicate_ids = np.unique(pictures, return_inverse=True)[1]
    groups = duplicates.merged(duplicate_ids, [f"day {day}" for day in days])
    linked = (pictures[:, None] == pictures) | (days[:, None] == days)
    _, expected = csgraph.connected_components(coo_array(linked))
    np.testing.assert_array_equal(groups[:, None] == groups, expected[:, None] == expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "low", "high"),
    [("pv_visible", 690, 730), ("InfraredSolarModules.zip", 19_950, 19_978), ("elpv", 2500, 2624)],
)
def test_distinct_pictures_in_real_sets(real_data, source, low, high):
    groups = survey(scan(source if source == "elpv" else str(real_data / source))).groups
    assert low <= len(set(groups)) <= high
    assert np.bincount(groups).max() < 10
