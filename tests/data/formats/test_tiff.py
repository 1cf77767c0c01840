import io

import cv2
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from pvjax.data.formats.tiff import read_picture, stack_pages
from pvjax.data.images import decode
from pvjax.errors import InputError

RAMP = np.arange(256).reshape(16, 16)
MARGIN = (RAMP > 100) & (RAMP < 120)
PICTURE = np.where(MARGIN, 0, RAMP)[..., None]
HEAT = {"f4": 20.1 + RAMP / 10, "f8": 20.1 + RAMP / 10, "u2": 29315 + 3 * RAMP, "i2": RAMP - 99}


def saved(*pages, **options):
    """Each page is its values, or its values and options of its own."""
    file = io.BytesIO()
    with tifffile.TiffWriter(file, bigtiff=options.pop("bigtiff", False)) as writer:
        for page in pages:
            values, own = page if isinstance(page, tuple) else (page, {})
            writer.write(values, **{"photometric": "minisblack", "metadata": None} | options | own)
    return file.getvalue()


def heat(dtype, margin=0):
    return np.where(MARGIN, margin, HEAT[dtype]).astype(dtype)


@pytest.mark.parametrize("dtype", HEAT)
@pytest.mark.parametrize("extra", ["unassalpha", "assocalpha", "unspecified"])
@pytest.mark.parametrize("planes", ["contig", "separate"])
def test_an_alpha_band_marks_what_is_missing(dtype, extra, planes):
    bands = np.stack([heat(dtype, 5000), (255 * ~MARGIN).astype(dtype)], -(planes == "contig"))
    raw = saved(bands, extrasamples=[extra], planarconfig=planes)
    np.testing.assert_array_equal(decode(raw), PICTURE)


@pytest.mark.parametrize(
    ("dtype", "value"),
    [("u2", "0"), ("u2", "65535"), ("i2", "-999"), ("f4", "-273.15"), ("f4", "0"), ("f8", "nan")],
)
@pytest.mark.parametrize(
    "options",
    [{}, {"compression": "lzw", "predictor": True, "tile": (16, 16)}, {"bigtiff": True}],
)
def test_a_declared_no_data_value_is_left_out_of_the_stretch(dtype, value, options):
    raw = saved(heat(dtype, float(value)), extratags=[(42113, "s", 0, value)], **options)
    np.testing.assert_array_equal(decode(raw), PICTURE)


def test_a_mask_page_counts_and_overviews_do_not():
    mask = (~MARGIN, {"subfiletype": 4, "photometric": "mask"})
    raw = saved(heat("f4"), mask, (heat("f4")[::2, ::2], {"subfiletype": 1}))
    np.testing.assert_array_equal(decode(raw), PICTURE)
    assert len(stack_pages(io.BytesIO(raw))) == 1


def test_a_stack_gives_each_picture_with_its_values():
    stack = [heat("u2") + k for k in range(3)]
    file = io.BytesIO(saved(*stack))
    assert stack_pages(file) == [0, 1, 2]
    np.testing.assert_array_equal([read_picture(file, k)[..., 0] for k in range(3)], stack)


def test_colours_with_alpha_in_deep_tiffs_pngs_and_arrays():
    bands = np.dstack([heat("u2")] * 3 + [65535 * ~MARGIN]).astype("u2")
    tiff = saved(bands, photometric="rgb", extrasamples=["unassalpha"])
    two_bands = imagecodecs.png_encode(bands[..., 2:].copy())
    for source in (tiff, cv2.imencode(".png", bands)[1].tobytes(), two_bands, bands):
        np.testing.assert_array_equal(decode(source), PICTURE)


def test_the_transparent_value_of_a_deep_png_is_missing():
    Image.fromarray(heat("u2")).save(file := io.BytesIO(), "PNG", transparency=0)
    np.testing.assert_array_equal(decode(file.getvalue()), PICTURE)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_measurements_are_turned_as_pillow_turns_pictures(orientation):
    tags = [(274, "H", 1, orientation)]
    turned = Image.open(io.BytesIO(saved(RAMP.astype("u1"), extratags=tags)))
    raw = saved(HEAT["f8"], extratags=tags)
    np.testing.assert_array_equal(decode(raw)[..., 0], np.asarray(turned))


def test_many_bands_and_a_cut_file_are_named():
    with pytest.raises(InputError, match=r"a\.tif has 6 bands"):
        decode(saved(np.dstack([heat("u2")] * 6), planarconfig="contig"), "a.tif")
    with pytest.raises(InputError, match=r"a\.tif is truncated"):
        decode(saved(heat("f4"), compression="lzw")[:-40], "a.tif")
