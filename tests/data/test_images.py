import io
import os
import struct
import subprocess
import sys
import zlib

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from pvjax.data.images import Preprocessing, decode, fit
from pvjax.errors import InputError

GREY = np.random.default_rng(0).integers(10, 240, (12, 20), np.uint8)
COLOUR = np.random.default_rng(1).integers(0, 256, (12, 20, 3), np.uint8)


def saved(image, kind="PNG", **options):
    file = io.BytesIO()
    (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(file, kind, **options)
    return file.getvalue()


def by_opencv(pixels, suffix=".tiff", options=(cv2.IMWRITE_TIFF_COMPRESSION, 1)):
    return cv2.imencode(suffix, pixels, options if suffix == ".tiff" else ())[1].tobytes()


def assert_same(actual, expected):
    np.testing.assert_array_equal(actual, np.atleast_3d(expected), strict=True)


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "BMP", "WEBP", "PPM"])
@pytest.mark.parametrize("pixels", [GREY, COLOUR], ids=["grey", "colour"])
def test_every_way_to_pass_a_file_gives_its_pixels(tmp_path, kind, pixels):
    path = tmp_path / "光伏 板.JPG"
    path.write_bytes(saved(pixels, kind, lossless=True))
    with Image.open(path) as opened:
        for source in (path, str(path), path.read_bytes(), opened, np.asarray(opened)):
            assert_same(decode(source), pixels)


@pytest.mark.parametrize(
    "form",
    ["RGB PNG", "RGBA PNG", "LA PNG", "P PNG", "P GIF", "P BMP", "CMYK TIFF", "RGBA TIFF"],
)
def test_grey_is_grey_in_any_mode(form):
    mode, kind = form.split()
    assert_same(decode(saved(Image.fromarray(GREY).convert(mode), kind)), GREY)


@pytest.mark.parametrize("form", ["RGB JPEG", "CMYK JPEG", "RGB WEBP"])
def test_grey_stays_grey_through_lossy_codecs(form, picture):
    mode, kind = form.split()
    result = decode(saved(picture(0).convert(mode), kind, quality=95))
    assert result.shape == (40, 48, 1)
    assert np.abs(result[..., 0] - np.asarray(picture(0), int)).mean() < 2


def test_a_palette_gives_its_colours_and_one_coloured_pixel_counts():
    indices = np.zeros((200, 4), np.uint8)
    indices[-1, -1] = 1
    image = Image.fromarray(indices)
    image.putpalette([9, 9, 9, 200, 0, 0])
    expected = np.array([[9, 9, 9], [200, 0, 0]], np.uint8)[indices]
    assert_same(decode(saved(image, transparency=b"\xff\x80")), expected)


# How a camera stores the upright picture under each EXIF orientation.
STORED = {
    2: np.fliplr,
    3: lambda x: np.rot90(x, 2),
    4: np.flipud,
    5: lambda x: x.swapaxes(0, 1),
    6: np.rot90,
    7: lambda x: np.rot90(x, 2).swapaxes(0, 1),
    8: lambda x: np.rot90(x, -1),
}


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP", "JPEG"])
@pytest.mark.parametrize("orientation", STORED)
def test_exif_rotation_is_applied_once(tmp_path, kind, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    path = tmp_path / "turned"
    options = {"quality": 100} if kind == "JPEG" else {"lossless": True}
    path.write_bytes(saved(STORED[orientation](GREY), kind, exif=exif, **options))
    with Image.open(path) as opened:
        for source in (path, path.read_bytes(), opened, opened):
            np.testing.assert_allclose(decode(source)[..., 0], GREY, atol=2 * (kind == "JPEG"))


def test_broken_exif_leaves_the_picture():
    assert_same(decode(saved(GREY, exif=b"Exif\0\0nonsense")), GREY)


def test_an_mpo_gives_its_first_picture(picture):
    raw = saved(picture(0, colour=True), "MPO", save_all=True, append_images=[picture(1, 8, 8)])
    assert Image.open(io.BytesIO(raw)).format == "MPO"
    assert_same(
        decode(raw), np.asarray(Image.open(io.BytesIO(saved(picture(0, colour=True), "JPEG"))))
    )


WIDER = {
    "as is": lambda x: x.astype(np.uint16),
    "full range": lambda x: x.astype(np.uint16) * 257,
    "high byte": lambda x: x.astype(np.uint16) << 8,
    "int32": lambda x: x.astype(np.int32),
    "float": lambda x: x.astype(np.float32),
    "unit float": lambda x: x.astype(np.float32) / 255,
    "double": lambda x: x / 255,
}


@pytest.mark.parametrize("widen", WIDER.values(), ids=WIDER)
def test_eight_bit_pictures_in_wider_types_come_back(widen):
    assert_same(decode(widen(GREY)), GREY)
    assert_same(decode(by_opencv(widen(GREY))), GREY)
    assert_same(decode(by_opencv(widen(COLOUR[..., ::-1]))), COLOUR)


def test_sixteen_bit_pngs_and_big_endian_tiffs():
    assert_same(decode(by_opencv(GREY.astype(np.uint16), ".png")), GREY)
    deep = by_opencv(COLOUR[..., ::-1].astype(np.uint16), ".png")
    assert_same(decode(deep), COLOUR)
    assert_same(decode(Image.open(io.BytesIO(deep))), COLOUR)
    assert_same(decode(saved(GREY.astype(">u2"), "TIFF")), GREY)


@pytest.mark.parametrize(
    ("dtype", "offset", "step"),
    [
        ("u2", 29315, 3),
        ("i2", -500, 7),
        ("f4", -12.5, 0.25),
        ("f4", 293.15, 0.1),
        ("f8", 20.1, 0.3),
    ],
)
def test_measurements_are_stretched_and_never_clipped(dtype, offset, step):
    ramp = np.arange(256).reshape(16, 16)
    assert_same(decode(by_opencv((offset + step * ramp).astype(dtype))), ramp.astype(np.uint8))


@pytest.mark.parametrize("missing", [np.nan, np.inf, -np.inf, -9999, -3.4e38, 3.4e38])
def test_missing_values_are_black_and_leave_the_scale_alone(missing):
    degrees = np.array([[20.5, 30.5], [71.5, missing]], np.float32)
    assert decode(saved(degrees, "TIFF")).ravel().tolist() == [0, 50, 255, 0]


def test_an_even_measurement_is_mid_grey():
    assert (decode(np.full((4, 4), 29315, np.uint16)) == 128).all()


@pytest.mark.parametrize(
    "array",
    [
        np.zeros(5),
        np.zeros((3, 8, 8)),
        np.zeros((0, 4)),
        np.full((2, 2), np.nan),
        np.array([["a"]]),
    ],
)
def test_an_array_that_is_no_picture_is_refused(array):
    with pytest.raises(InputError, match="frame 7"):
        decode(array, "frame 7")


@pytest.mark.filterwarnings("ignore:Corrupt EXIF")
@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "BMP", "WEBP"])
def test_a_truncated_file_is_named(tmp_path, kind, picture):
    raw = saved(picture(0, colour=True), kind)
    for length in (5, 40, len(raw) * 3 // 4):
        (tmp_path / "cut.img").write_bytes(raw[:length])
        with pytest.raises(InputError, match=r"cut\.img is (truncated|not an image)"):
            decode(tmp_path / "cut.img")


def test_other_bad_paths_are_named(tmp_path):
    (tmp_path / "empty.jpg").touch()
    (tmp_path / "page.jpg").write_text("<html>Not found</html>")
    os.mkfifo(tmp_path / "pipe.jpg")
    faults = {"empty": "is empty", "page": "is not an", "pipe": "is not a file", "no": "does not"}
    for stem, fault in faults.items():
        with pytest.raises(InputError, match=f"{stem}.jpg {fault}"):
            decode(tmp_path / f"{stem}.jpg")


def png_header(width, height):
    raw = saved(GREY)
    chunk = b"IHDR" + struct.pack(">II", width, height) + raw[24:29]
    return raw[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + raw[33:]


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
def test_the_pixel_limit_is_read_from_the_header_and_admits_a_100_megapixel_camera():
    for side in (12_500, 60_000):
        with pytest.raises(InputError, match="150 megapixels"):
            decode(png_header(side, side))
    with pytest.raises(InputError, match="damaged"):  # Past the limit, on to its missing pixels.
        decode(png_header(11_648, 8_736))


@given(
    st.sampled_from(["JPEG", "PNG", "BMP", "WEBP", "GIF"]), st.integers(30), st.binary(max_size=4)
)
def test_a_damaged_file_gives_a_picture_or_an_input_error(kind, position, noise):
    raw = saved(COLOUR, kind)
    position = 30 + position % (len(raw) - 30)
    try:
        assert decode(raw[:position] + noise + raw[position + 2 :], "x.img").dtype == np.uint8
    except InputError as error:
        assert str(error).startswith("x.img ")


def test_fit_antialiases():
    stripes = np.tile(np.array([0, 255], np.uint8), (90, 45))[..., None]
    result = fit(stripes, Preprocessing(height=10, width=18, channels=3))
    assert result.shape == (10, 18, 3)
    assert np.abs(result.astype(int) - 128).max() < 16


def test_fit_weighs_colours_by_luma():
    result = fit(COLOUR, Preprocessing(height=12, width=20, channels=1))
    np.testing.assert_allclose(result[..., 0], COLOUR @ [0.299, 0.587, 0.114], atol=0.51)


def test_radiometric_files_give_the_picture_that_they_show(real_data):
    paths = sorted((real_data / "radiometric").iterdir())
    assert len(paths) >= 6
    for path in paths:
        assert np.abs(decode(path) - cv2.imread(str(path))[..., ::-1].astype(int)).mean() < 1


def test_the_light_modules_import_nothing_heavy():
    code = (
        "import sys, pvjax.data.images, pvjax.data.config, pvjax.data.check;"
        "print(*{'jax', 'tensorflow_datasets', 'grain', 'sklearn', 'scipy'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_avif_is_read_and_turned(picture):
    exif, upright = Image.Exif(), np.asarray(picture(0))
    exif[274] = 6
    result = decode(saved(np.rot90(upright), "AVIF", quality=100, exif=exif, speed=10))
    np.testing.assert_allclose(result[..., 0], upright, atol=2)


def test_heic_is_read_and_turned_once():
    """The file stores red to the left of blue, 32 wide and 16 high, with a quarter turn."""
    result = decode(os.path.join(os.path.dirname(__file__), "turned.heic"))
    assert result.shape == (32, 16, 3)
    np.testing.assert_allclose(result[[2, -2], 2], [(200, 30, 30), (30, 30, 200)], atol=3)
