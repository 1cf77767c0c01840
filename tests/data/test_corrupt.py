import hypothesis.strategies as st
import numpy as np
import pytest
from hypothesis import given

from pvjax.data.corrupt import CONDITIONS, fog, light, rain, shrink


@given(st.integers(1, 60), st.integers(1, 60), st.sampled_from([1, 3]))
def test_conditions_are_repeatable_and_keep_small_pictures_in_shape(height, width, channels):
    picture = np.random.default_rng(0).integers(0, 256, (height, width, channels), np.uint8)
    picture.flags.writeable = False
    for corrupt in CONDITIONS.values():
        first, again = (corrupt(picture, np.random.default_rng(1)) for _ in range(2))
        assert (first.shape, first.dtype) == (picture.shape, np.uint8)
        np.testing.assert_array_equal(first, again)


def test_source_size_is_the_longer_side():
    assert shrink(np.zeros((900, 1200, 3), np.uint8), 320).shape == (240, 320, 3)


def test_light_scales_and_clips_without_wrapping():
    assert light(np.uint8([0, 100, 200]), 1.6).tolist() == [0, 160, 255]
    assert light(np.uint8([0, 100, 255]), 0.4).tolist() == [0, 40, 102]


def test_fog_keeps_between_40_and_70_percent_of_the_contrast():
    dark, bright = (
        fog(np.full((64, 64, 1), level, np.uint8), np.random.default_rng(0)) for level in (0, 200)
    )
    kept = (bright - dark) / 200
    assert 0.39 < kept.min() < kept.max() - 0.1 < 0.61
    assert dark.min() > 60


@pytest.mark.parametrize("seed", range(3))
def test_rain_is_sparse_and_falls_downwards(seed):
    wet = rain(np.zeros((512, 512, 1), np.uint8), np.random.default_rng(seed)).astype(int)
    assert 0.03 < (wet > 0).mean() < 0.15
    assert abs(np.diff(wet, axis=1)).sum() > 2 * abs(np.diff(wet, axis=0)).sum()
