"""Folders as cameras and their users leave them: any names, conversions, stacks and videos."""

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import ExifTags, Image

from pvjax.field.clips import select_keyframes
from pvjax.field.flight import stitch
from pvjax.field.frames import Cameras, find_frames, problems
from pvjax.thermal.srt import read_track


@pytest.fixture(scope="module")
def scene(plant):
    return plant.ground()


@pytest.fixture
def shoot(plant, scene, tmp_path):
    """Saves the view of one band at stop `n`, with the tags that are asked for."""

    def shoot(name, n, band="T", second=None, gps=False, make=None, source=None, large=False):
        pixels = scene[band == "V"][100:356, 70 * n : 70 * n + 320]
        pixels = cv2.resize(pixels, (1600, 1200)) if large else pixels
        if name.endswith(".tif"):
            pixels = 20 + pixels.astype(np.float32) / 7
        tags = Image.Exif()
        if second is not None:
            time = f"2024:06:01 12:{second // 60:02}:{second % 60:02}"
            tags[ExifTags.IFD.Exif] = {ExifTags.Base.DateTimeOriginal: time}
        if gps:
            west, south = (
                (int(-v), 0, round(-v % 1 * 3600, 5)) for v in plant.degrees((70 * n, 9))
            )
            tags[ExifTags.IFD.GPSInfo] = {1: "S", 2: south, 3: "W", 4: west}
        if make:
            tags[ExifTags.Base.Make] = make
        xmp = f'<x:xmpmeta><a drone-dji:ImageSource="{source}"/>'.encode() if source else b""
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(tmp_path / name, exif=tags.tobytes(), xmp=xmp)
        return name

    return shoot


def found(folder):
    frames, spare = find_frames([folder])
    name = lambda path: path and path.relative_to(folder).as_posix()  # noqa: E731
    return [(name(f.path), name(f.visible)) for f in frames], [*map(name, spare)]


@pytest.mark.parametrize(
    ("thermal", "visible"),
    [
        (lambda n: f"IRX_{n:04}.JPG", lambda n: f"MAX_{n:04}.JPG"),
        (lambda n: f"DJI_{2 * n + 1:04}_R.JPG", lambda n: f"DJI_{2 * n + 2:04}.jpg"),
        (lambda n: f"thermal/DJI_{2 * n + 1:04}.JPG", lambda n: f"thermal/DJI_{2 * n + 2:04}.JPG"),
        (lambda n: f"a{n}.tif", lambda n: f"b{n}.jpg"),
    ],
)
def test_pairs_with_no_tags(shoot, tmp_path, thermal, visible):
    right = [(shoot(thermal(n), n), shoot(visible(n), n, "V")) for n in range(3)]
    assert found(tmp_path) == (right, [])


@pytest.mark.parametrize("extra", [{}, {"source": "WideCamera"}, {"large": True}])
def test_time_gives_pairs_and_order_and_a_partner_its_position(shoot, plant, tmp_path, extra):
    right = [
        (shoot(f"{t}.jpg", n, second=2 * n), shoot(f"{v}.jpg", n, "V", 2 * n + 1, True, **extra))
        for n, (t, v) in enumerate(["zb", "ac", "md"])
    ]
    assert found(tmp_path) == (right, [])
    position = find_frames([tmp_path])[0][2].tags.position
    assert position == pytest.approx(plant.degrees((140, 9)), abs=1e-8)


def test_time_outweighs_names_that_have_slipped(shoot, tmp_path):
    right = [
        (shoot(f"DJI_{n}_T.JPG", n, second=2 * n), shoot(f"DJI_{n + 1}_V.JPG", n, "V", 2 * n))
        for n in range(4)
    ]
    assert found(tmp_path) == (right, [])


@pytest.mark.parametrize(("makes", "offset"), [(("FLIR", "Sony"), 2), (("DJI", "DJI"), 600)])
def test_names_outweigh_two_clocks(shoot, tmp_path, makes, offset):
    right = [
        (
            shoot(f"ir/{n}.jpg", n, second=2 * n, make=makes[0]),
            shoot(f"rgb/{n}.jpg", n, "V", 2 * n + offset, make=makes[1]),
        )
        for n in range(4)
    ]
    assert found(tmp_path) == (right, [])


def test_zoom_photos_are_partners_where_there_are_no_others(shoot, tmp_path):
    for n in range(3):
        shoot(f"a{n}.jpg", n, "V", 3 * n, source="ZoomCamera")
        shoot(f"b{n}.jpg", n, "T", 3 * n, source="InfraredCamera")
    frames, spare = find_frames([tmp_path])
    assert [frame.visible.name for frame in frames] == ["a0.jpg", "a1.jpg", "a2.jpg"] and not spare


def test_a_zoom_is_no_partner_and_a_lost_photo_shifts_nothing(shoot, tmp_path):
    for n in range(3):
        shoot(f"t{n}.jpg", n, second=3 * n, source="InfraredCamera")
        shoot(f"a{n}.jpg", n, "V", 3 * n, source="ZoomCamera")
        if n != 1:
            shoot(f"w{n}.jpg", n, "V", 3 * n, source="WideCamera")
    pairs = [("t0.jpg", "w0.jpg"), ("t1.jpg", None), ("t2.jpg", "w2.jpg")]
    assert found(tmp_path) == (pairs, ["a0.jpg", "a1.jpg", "a2.jpg"])


def test_one_grey_picture_does_not_displace_a_visible_flight(shoot, tmp_path):
    names = [shoot(f"{n}.jpg", n, "V") for n in range(5)] + [shoot("logo.png", 0)]
    assert found(tmp_path) == ([(name, None) for name in names], [])


@pytest.mark.parametrize("copy", ["DJI_{}_T.tif", "degrees/DJI_{}_T.JPG.tif", "DJI_{}_T_f32.tif"])
def test_a_conversion_stands_in_for_its_original(shoot, tmp_path, copy):
    for n in range(3):
        shoot(f"DJI_{n:04}_T.JPG", n, second=2 * n, gps=True)
        shoot(f"DJI_{n:04}_V.JPG", n, "V", 2 * n)
        shoot(copy.format(f"{n:04}"), n)
    right = [(copy.format(f"{n:04}"), f"DJI_{n:04}_V.JPG") for n in range(3)]
    assert found(tmp_path) == (right, [])
    frame = find_frames([tmp_path])[0][1]
    assert frame.copies == [tmp_path / "DJI_0001_T.JPG"]
    assert frame.tags.position


def test_namesakes_on_two_cards_are_two_exposures(shoot, tmp_path):
    names = [shoot(f"{100 + n}MEDIA/DJI_0001_T.JPG", n) for n in range(3)]
    assert found(tmp_path) == ([(name, None) for name in names], [])


def glide(scene, count, step):
    return [scene[0][100:356, step * n : step * n + 320] for n in range(count)]


def test_a_hover_adds_no_frames_and_a_jump_adds_one(scene):
    views = glide(scene, 1, 0) * 20 + glide(scene, 21, 5) + [scene[0][290:546, 400:720]]
    assert select_keyframes(view[..., None] for view in views) == ([0, 29, 38, 41], 42)


def test_a_stack_is_read_on_one_scale(scene, tmp_path):
    heat = np.array(glide(scene, 9, 25)) / 7 + 20
    heat[4, 100:105, 100:105] = 150
    with tifffile.TiffWriter(tmp_path / "a.tiff") as file:
        for number, page in enumerate(np.rint((heat + 273.15) / 0.04).astype(np.uint16)):
            file.write(page)
            if number == 0:
                file.write(page[::4, ::4], subfiletype=1)
    flight = stitch(find_frames([tmp_path])[0], Cameras(), drop_blurred=True)
    assert [(f.page, f.status) for f in flight.frames] == [(n, "placed") for n in (0, 3, 5, 7, 9)]
    np.testing.assert_allclose(flight.cameras.thermal(flight.frames[2]).celsius, heat[4], atol=0.03)
    low, high = flight.document()["celsius"]
    true = (scene[0][100:356, :500] / 7 + 20 - low) / (high - low) * 255
    assert high < 60
    assert np.median(np.abs(flight.mosaic()[:250, :500, 0] - true[:250])) < 2


def film(path, views):
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter_fourcc(*"mp4v"), 10, (320, 256))
    for view in views:
        writer.write(np.dstack([view] * 3) if view.ndim == 2 else view[..., ::-1].copy())
    writer.release()


def test_a_video_takes_its_positions_from_its_subtitles(plant, scene, tmp_path):
    film(tmp_path / "DJI_0001.MP4", glide(scene, 31, 8))
    film(tmp_path / "DJI_0002.MP4", [scene[1][:256, :320]] * 2)
    (tmp_path / "a.seq").write_bytes(b"FFF\0")
    cues = (
        "{0}\n00:00:0{0},000 --> 00:00:0{0},999\n[longitude: {1:.8f}] [latitude: {2:.8f}]\n".format(
            second, *plant.degrees((80 * second, 9))
        )
        for second in range(4)
    )
    (tmp_path / "dji_0001.srt").write_text("\n".join(cues), encoding="utf-16")
    frames, spare = find_frames([tmp_path])
    flight = stitch(frames, Cameras())
    assert [(f.page, f.status) for f in frames] == [(n, "placed") for n in range(0, 31, 6)]
    assert flight.georeference.metres_per_pixel == pytest.approx(0.08, rel=0.02)
    assert flight.georeference.error < 0.05
    foreign, visible = problems(frames, spare)
    assert "a.seq is in a format that is not read" in foreign
    assert "DJI_0002.MP4 is a video of the visible camera" in visible


def test_broken_videos_are_named(scene, tmp_path):
    film(tmp_path / "a_T.mp4", glide(scene, 3, 60))
    (tmp_path / "b_T.mp4").write_bytes((tmp_path / "a_T.mp4").read_bytes()[:9000])
    (tmp_path / "c_T.mp4").write_text("ffconcat version 1.0\nfile a_T.mp4\n")
    frames, _ = find_frames([tmp_path])
    stitch(frames, Cameras())
    assert [f.status for f in frames] == ["placed"] * 3 + ["unreadable"] * 2
    assert "there is no a_T.SRT beside it" in frames[0].problem
    assert "b_T.mp4 is a damaged video" in frames[3].problem


@pytest.mark.parametrize(
    ("text", "altitude", "pitch"),
    [
        ("[latitude: 36.5] [longitude: -6.25] [rel_alt: 41 abs_alt: 9] [gb_pitch: -70]", 41, -70),
        ("<font>[latitude : 36.500] [longtitude : -6.250] [altitude: 400]</font>", None, None),
        ("F/2.8, GPS (-6.25, 36.5, 26), D 499.16m, H 41.00m, H.S 4.81m/s", 41, None),
        ("HOME(1.0,2.0) 2020.04.02\nGPS(36.5,-6.25,0.0M) BAROMETER:41M", 41, None),
        ("GPS(W: 6.25, N: 36.5, 60m)\nF.PRY (1°, 2°, 3°), G.PRY (-70.0°, 0.0°, 9°)", None, -70),
    ],
)
def test_dialects_of_subtitles(text, altitude, pitch):
    track = read_track(f"1\n00:01:00,500 --> 00:01:01,000\n{text}\n")
    tags = track.at(61)
    assert (tags.position, tags.altitude, tags.pitch) == ((-6.25, 36.5), altitude, pitch)
    assert track.at(5).position is None


PIECES = ["0:00:01,0 -->", "GPS(", "latitude:", "longitude:", "9", "-1.5", ",", ")", "M", "N:", " "]


@given(st.lists(st.sampled_from(PIECES), max_size=30))
def test_any_subtitles_give_a_place_on_earth_or_none(pieces):
    position = read_track("".join(pieces)).at(1).position
    assert position is None or (abs(position[0]) <= 180 and abs(position[1]) < 90)


def test_real_frames_under_their_cameras_names(real_data, tmp_path):
    right = []
    for n in range(57, 63):  # The photos of 58 and 62 are a second late.
        paths = [real_data / f"drone_flight/{b}-images/DJI_{n}_{b}.JPG" for b in "TV"]
        names = [Image.open(path).getexif()[270].strip("\0 ").split("/")[-1] for path in paths]
        for path, name in zip(paths, names, strict=True):
            (tmp_path / name).write_bytes(path.read_bytes())
        right.append(tuple(names))
    assert found(tmp_path) == (right, [])
