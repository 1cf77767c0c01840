import io

import cv2
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from pvjax.data.images import decode
from pvjax.errors import InputError
from pvjax.pixels.lzw import check_stream
from pvjax.pixels.tiff import read_picture, stack_pages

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


def packed(codes, old=False):
    """LZW codes as bytes, with the widths of TIFF 6 or of older writers."""
    bits, entries = "", 257
    for code in codes:
        word = f"{code:0{min(12, (entries + (not old)).bit_length())}b}"
        bits, entries = bits + (word[::-1] if old else word), 257 if code == 256 else entries + 1
    return np.packbits(list(map(int, bits)), bitorder="little" if old else "big").tobytes()


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("run", [0, 253, 254, 255, 766, 767, 1790, 1791, 3836])
def test_a_code_that_would_crash_the_lzw_decoder_is_found_after_any_run(old, run):
    sound = packed([256, *[7] * run, 256, 9, 258, 257], old)
    assert imagecodecs.lzw_decode(sound, out=run + 3) == bytes([7] * run + [9] * 3)
    check_stream(sound)
    with pytest.raises(OSError, match="not defined"):
        check_stream(packed([256, *[7] * run, 256, 300, 258, 257], old))


def test_a_damaged_lzw_stream_is_named_and_a_long_one_is_read():
    noise = np.random.default_rng(0).random((200, 200), "f")
    raw = saved(noise, compression="lzw")
    np.testing.assert_array_equal(read_picture(io.BytesIO(raw))[..., 0], noise)
    at, damage = tifffile.TiffFile(io.BytesIO(raw)).pages[0].dataoffsets[0], packed([256, 400, 1])
    with pytest.raises(InputError, match=r"a\.tif is truncated or damaged .*not defined"):
        decode(raw[:at] + damage + raw[at + len(damage) :], "a.tif")


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"tile": (16, 16)}])
@pytest.mark.parametrize("height", [32, 5_000_000])
def test_rows_that_the_file_does_not_hold_are_not_made_up(options, height):
    with tifffile.TiffFile(file := io.BytesIO(saved(heat("f4"), **options))) as tiff:
        tiff.pages[0].tags["ImageLength"].overwrite(height)
    with pytest.raises(InputError, match=r"a\.tif is truncated or damaged"):
        decode(file.getvalue(), "a.tif")
