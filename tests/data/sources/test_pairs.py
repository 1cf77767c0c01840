import pytest

from pvjax.data.sources.pairs import match_pairs


@pytest.mark.parametrize(
    ("thermal", "visible"),
    [
        ("thermal/1.jpg", "visible/1.jpg"),
        ("train/IR/组件 1.tif", "train/RGB/组件 1.JPG"),
        ("Ir/day/1.png", "Vi/day/1.png"),
        ("DJI_0001_T.JPG", "DJI_0001_W.JPG"),
        ("T-images/DJI_7_T.JPG", "V-images/DJI_7_V.JPG"),
        ("thermal/DJI_7_T.JPG", "thermal/DJI_7_V.JPG"),
        ("thermal/DJI_7_T.JPG", "DJI_7_V.JPG"),
        ("thermal/roof_w.jpg", "visible/roof_w.jpg"),
        ("DJI_20231231235959_0004_T.JPG", "DJI_20240101000000_0004_V.JPG"),
        ("DJI_20230615103001_0004_T_point2.JPG", "DJI_20230615103000_0004_W_point2.JPG"),
        ("99999999999999_T.jpg", "99999999999999_V.jpg"),
    ],
)
def test_partners(thermal, visible):
    assert match_pairs([thermal, visible]).pairs == {thermal: visible}


@pytest.mark.parametrize(
    ("thermal", "visible"),
    [
        ("DJI_20230615103000_0004_T.JPG", "DJI_20230615103002_0004_V.JPG"),
        ("DJI_20230615103000_0004_T.JPG", "DJI_20230615103000_0005_V.JPG"),
        ("monday/DJI_1_T.JPG", "tuesday/DJI_1_V.JPG"),
        ("ir/train/1.jpg", "rgb/test/1.jpg"),
    ],
)
def test_strangers_are_named(thermal, visible):
    pairing = match_pairs([thermal, visible, "DJI_1_Z.JPG"])
    assert (pairing.pairs, pairing.unmarked) == ({}, ["DJI_1_Z.JPG"])
    assert (pairing.lone_thermal, pairing.lone_visible) == ([thermal], [visible])


def test_an_exact_time_wins_over_a_near_one():
    early, late, visible = "20230615103000_T.jpg", "20230615103001_T.jpg", "20230615103001_V.jpg"
    pairing = match_pairs([early, late, visible])
    assert (pairing.pairs, pairing.lone_thermal) == ({late: visible}, [early])


def test_pairs_come_in_natural_order():
    names = [f"{band}/{number}.jpg" for band in ("ir", "vi") for number in (10, 2)]
    assert list(match_pairs(names).pairs) == ["ir/2.jpg", "ir/10.jpg"]
