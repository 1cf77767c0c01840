import io
import json
import struct

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.stats import spearmanr

from pvjax.cli import main
from pvjax.data.images import decode
from pvjax.errors import InputError
from pvjax.thermal import palettes
from pvjax.thermal.frame import Radiometry, from_picture, read_measurement, read_thermal
from pvjax.thermal.tags import read_tags

R1, B, F, O, R2 = 17000.0, 1430.0, 1.0, -5000, 0.0125  # noqa: E741
HEAT = (30 + 12 * np.sin(np.arange(48)[:, None] / 7) + np.arange(64) / 5).astype(np.float32)


def signal(celsius):
    return R1 / (R2 * (np.exp(B / (celsius + 273.15)) - F)) - O


def jpeg(segments, size=(64, 48), **tags):
    exif, file = Image.Exif(), io.BytesIO()
    exif.update({Image.ExifTags.Base[name]: value for name, value in tags.items()})
    Image.new("L", size, 90).save(file, "JPEG", exif=exif)
    added = (bytes([255, 0xE0 + n]) + struct.pack(">H", len(s) + 2) + s for n, s in segments)
    return file.getvalue()[:2] + b"".join(added) + file.getvalue()[2:]


def flir(order=">", inner="<", form="plain", emissivity=0.9, lost=None, **picture):
    """`HEAT` at an emissivity of 0.9, under a sky of -10 °C, from no distance."""
    counts = np.rint(0.9 * signal(HEAT) + 0.1 * signal(-10)).astype(np.uint16)
    body = counts.astype(inner + "u2").tobytes()
    if form != "plain":
        body = cv2.imencode(".png", counts.byteswap() if form == "swapped" else counts)[1].tobytes()
    data = struct.pack(inner + "3H26x", 2, 64, 48) + body
    camera = bytearray(0x400)
    struct.pack_into(inner + "H30x6f4xf", camera, 0, 2, emissivity, 0, 263.15, 293, 293, 1, 0.5)
    struct.pack_into(inner + "3f", camera, 0x58, R1, B, F)
    struct.pack_into(inner + "if", camera, 0x308, O, R2)
    fff = struct.pack(order + "4s16x3I", b"FFF\0", 100, 32, 2)
    fff += struct.pack(order + "H10x2I12x", 0x20, 96, len(camera))
    fff += struct.pack(order + "H10x2I12x", 1, 96 + len(camera), len(data)) + camera + data
    parts = [fff[start : start + 2000] for start in range(0, len(fff), 2000)]
    numbered = [b"FLIR\0\1" + bytes([n, len(parts) - 1]) + part for n, part in enumerate(parts)]
    return jpeg([(1, part) for n, part in enumerate(numbered) if n != lost], **picture)


def tiff(pixels, xmp=None, **options):
    file = io.BytesIO()
    extra = [(700, "B", len(xmp), xmp, True)] if xmp else []
    tifffile.imwrite(file, pixels, extratags=extra, **options)
    return file.getvalue()


def counts(step):
    return np.rint((HEAT + 273.15) / step).astype(np.uint16)


def run(capsys, *args):
    code = main(["temperatures", *map(str, args), "--format", "json"])
    out, err = capsys.readouterr()
    return code, out and json.loads(out), err


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("inner", "form"), [("<", "plain"), (">", "plain"), ("<", "png"), ("<", "swapped")]
)
def test_every_form_of_flir(order, inner, form):
    np.testing.assert_allclose(read_thermal(flir(order, inner, form)).celsius, HEAT, atol=0.01)


def test_settings_replace_the_files_own():
    wrong = flir(emissivity=1)
    assert np.abs(read_thermal(wrong).celsius - HEAT).min() > 1
    mended = read_thermal(wrong, Radiometry(emissivity=0.9))
    np.testing.assert_allclose(mended.celsius, HEAT, atol=0.01)
    with pytest.raises(InputError, match="Give --emissivity"):
        read_thermal(flir(emissivity=0))


def test_temperatures_lie_on_the_pixels_of_the_picture():
    raw = flir(size=(128, 96), Orientation=6)
    np.testing.assert_allclose(read_measurement(raw).celsius, np.rot90(HEAT, -1), atol=0.01)
    assert read_thermal(raw).celsius.shape == decode(raw).shape[:2] == (128, 96)


@pytest.mark.parametrize(
    "raw",
    [flir(lost=0), flir(lost=2), flir(lost=3), flir()[:5000]]
    + [
        flir()[:2500] + junk + flir()[3012:]
        for junk in (bytes(512), np.random.default_rng(0).bytes(512))
    ],
    ids=range(6),
)
def test_damaged_flir_data_is_named(raw):
    with pytest.raises(InputError, match=r"^a\.jpg has damaged FLIR data"):
        read_thermal(raw, name="a.jpg")


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.sampled_from(["plain", "swapped"]), st.integers(0, 1300), st.binary(min_size=1, max_size=8)
)
def test_any_damage_gives_numbers_or_a_message(form, at, junk):
    raw = flir(form=form)
    try:
        found = read_thermal(raw[:at] + junk + raw[at + len(junk) :], name="a.jpg")
    except InputError as error:
        assert str(error).startswith("a.jpg ")
    else:
        assert np.isfinite(found.values).all()


@pytest.mark.parametrize(("segment", "size"), [(3, (64, 48)), (4, (64, 48)), (3, (128, 96))])
def test_dji_counts_are_intensity_and_never_degrees(segment, size):
    raw = jpeg([(segment, counts(1 / 64).tobytes())], size, Make="DJI")
    found = read_measurement(raw, Radiometry(per_count=1 / 64))
    assert (found.celsius, found.unit) == (None, "counts")
    assert "Thermal SDK" in found.note
    np.testing.assert_array_equal(found.values, counts(1 / 64))


@pytest.mark.parametrize(
    ("raw", "options", "assumed"),
    [
        (tiff(HEAT), {}, "°C"),
        (tiff(HEAT.astype(float) + 273.15), {}, "as K"),
        (tiff(counts(0.04), byteorder=">"), {}, "0.04 K"),
        (tiff(counts(0.01)), {}, "0.01 K"),
        (cv2.imencode(".png", counts(0.04))[1].tobytes(), {}, "0.04 K"),
        (tiff(counts(0.02), b'<a Camera:TlinearGain="0.02"/>'), {}, ""),
        (tiff(np.rint(HEAT * 50).astype(np.int16)), {"unit": "celsius", "per_count": 0.02}, ""),
        (tiff(HEAT * 1.8 + 32), {"unit": "fahrenheit"}, ""),
    ],
    ids=range(8),
)
def test_units_of_rasters(raw, options, assumed):
    found = read_thermal(raw, Radiometry(**options))
    np.testing.assert_allclose(found.celsius, HEAT, atol=0.021)
    assert assumed in found.note and bool(assumed) == bool(found.note)


@pytest.mark.parametrize(
    "raw",
    [
        tiff(counts(0.08)),
        tiff(counts(1 / 64)),
        tiff(counts(0.04), b"<FLIR:TlinearGain>0.00</FLIR:TlinearGain>"),
        tiff(np.rint(HEAT)),
        tiff(HEAT / 100),
        tiff(np.rint(HEAT).astype(np.uint16) * 257),
        tiff(cv2.normalize(HEAT, None, 0, 65535, cv2.NORM_MINMAX).astype(np.uint16)),
    ],
    ids=range(7),
)
def test_other_numbers_are_not_taken_for_degrees(raw):
    found = read_thermal(raw)
    assert found.celsius is None
    assert spearmanr(found.values.ravel(), HEAT.ravel())[0] > 0.99


@pytest.mark.parametrize(("heat", "gap"), [(HEAT, np.nan), (HEAT, -9999), (counts(0.04), 0)])
def test_margins_are_missing(heat, gap):
    raw = tiff(np.pad(heat, 30, constant_values=gap))
    assert np.nanmean(read_measurement(raw).celsius) == pytest.approx(HEAT.mean(), abs=0.01)
    assert read_thermal(raw).celsius.min() == pytest.approx(HEAT.min(), abs=0.02)


@pytest.mark.parametrize("name", ["JET", "TURBO", "HOT", "INFERNO", "MAGMA", "PLASMA", "VIRIDIS"])
def test_opencvs_palettes_are_undone(name):
    grey = cv2.normalize(cv2.resize(HEAT, (256, 192)), None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    painted = cv2.applyColorMap(grey, getattr(cv2, f"COLORMAP_{name}"))
    cv2.putText(painted, "23.9", (5, 30), 0, 1, (255, 255, 255))
    found = read_thermal(cv2.imencode(".jpg", painted)[1].tobytes())
    assert found.unit == "grey"
    assert np.median(np.abs(found.values - grey)) < 5


def test_other_colours_fit_no_palette():
    found = from_picture(np.random.default_rng(0).integers(0, 256, (48, 64, 3), np.uint8))
    assert found.unit == "colour"
    assert "no known palette" in found.note


def test_black_hot_is_turned_round():
    assert read_thermal(jpeg([], ImageDescription="BlackHot")).values.mean() == 255 - 90


def test_command_writes_tiffs_that_stand_in_for_their_sources(tmp_path, capsys):
    for folder in "ab":
        (tmp_path / "in" / folder).mkdir(parents=True)
    (tmp_path / "in/a/1.jpg").write_bytes(flir(Make="FLIR"))
    (tmp_path / "in/b/1.tif").write_bytes(tiff(np.stack([counts(0.04), counts(0.04) + 250])))
    (tmp_path / "in/b/2.jpg").write_bytes(jpeg([]))
    for _ in range(2):
        code, rows, err = run(capsys, tmp_path / "in", "--out", tmp_path / "out")
        assert (code, [*map(len, rows)]) == (1, [4, 4, 2])
    assert "read as 0.04 K per count" in err
    assert "holds no temperatures" in rows[2]["error"]
    assert rows[1]["mean"] == pytest.approx(HEAT.mean() + 5, abs=0.01)
    stack = tifffile.imread(tmp_path / "out/b/1.tif")
    assert stack.dtype == np.float32
    np.testing.assert_allclose(stack, [HEAT, HEAT + 10], atol=0.021)
    assert read_tags(tmp_path / "out/a/1.tif").make == "FLIR"
    assert run(capsys, tmp_path / "out") == (0, [a | b for a, b in zip(rows, (
        {"path": str(tmp_path / f"out/{f}/1.tif")} for f in "ab"), strict=False)], "")  # fmt: skip


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("1.tif --out .", "one of the inputs"),
        ("1.jpg --out .", "pvjax did not write it"),
        ("1.jpg --emissivity 95", "--emissivity = 95.0 is not valid"),
        ("1.jpg --per-count nan", "--per-count"),
    ],
)
def test_refusals_write_nothing(tmp_path, monkeypatch, capsys, args, message):
    monkeypatch.chdir(tmp_path)
    files = {"1.jpg": flir(), "1.tif": tiff(HEAT)}
    for name, raw in files.items():
        (tmp_path / name).write_bytes(raw)
    code, _, err = run(capsys, *args.split())
    assert code == 2
    assert message in err
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == files


def test_real_files_against_their_references(real_data):
    for name, right in json.loads((real_data / "temperatures.json").read_text()).items():
        found = read_measurement(real_data / name)
        assert list(found.values.shape[::-1]) == right["raw_size"]
        key = "celsius" if right["container"].startswith("FLIR") else "raw"
        assert (found.celsius is None) == (key == "raw")
        for pixel in right["pixels"]:
            assert found.values[pixel["y"], pixel["x"]] == pytest.approx(pixel[key], abs=0.01)


def test_a_real_conversion_keeps_the_exposures_tags(real_data, tmp_path, capsys):
    source = real_data / "radiometric/DJI_XT2_plant_4_R.JPG"
    assert run(capsys, source, "--out", tmp_path)[0] == 0
    before, after = read_tags(source), read_tags(tmp_path / f"{source.stem}.tif")
    assert (after.altitude, round(after.pitch), after.time) == (29, -90, before.time)
    assert after.position == pytest.approx(before.position, abs=1e-8)


def test_real_palettes(real_data):
    for name in ("DJI_H20T_R.JPG", "DJI_XT2_plant_4_R.JPG"):
        path = real_data / "radiometric" / name
        found, true = from_picture(decode(path)).values, read_thermal(path).values
        assert spearmanr(found.ravel()[::50], true.ravel()[::50])[0] > 0.9
    assert palettes.identify(decode(real_data / "iron_palette/1300.jpg")) == "ironbow"
    assert palettes.identify(decode(real_data / "drone_flight/V-images/DJI_10_V.JPG")) is None
