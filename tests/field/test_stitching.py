"""Test matching, placement and `pvjax stitch` on a synthetic flight with known poses."""

import json
from dataclasses import replace

import cv2
import numpy as np
import pytest
from PIL import Image

from pvjax.cli import main
from pvjax.data.images import decode
from pvjax.field import adjustment, matching, placement
from pvjax.field.flight import stitch
from pvjax.field.frames import Cameras, Frame, find_frames

CORNERS = np.array([[[0.0, 0], [319, 0], [319, 255], [0, 255]]])


def misplacement(flight, poses):
    """The largest error of any frame's corner, once the mosaic is laid on the true ground."""
    ours = np.vstack([cv2.perspectiveTransform(CORNERS, f.to_mosaic)[0] for f in flight.frames])
    inverses = [np.linalg.inv(poses[frame.path.name]) for frame in flight.frames]
    true = np.vstack([cv2.perspectiveTransform(CORNERS, inverse)[0] for inverse in inverses])
    onto_ground = cv2.findHomography(ours, true)[0]
    errors = np.linalg.norm(cv2.perspectiveTransform(ours[None], onto_ground) - true, axis=-1)
    return errors.max(), onto_ground


def run(capsys, *args):
    code = main(["stitch", *map(str, args), "--format", "json"])
    out, err = capsys.readouterr()
    return code, out and json.loads(out), err


def test_the_mosaic_is_the_ground(flown):
    flight = stitch(find_frames([flown.folder])[0], Cameras())
    worst, onto_ground = misplacement(flight, flown.poses)
    assert worst < 1.5
    laid = cv2.warpPerspective(flight.mosaic(), onto_ground, (800, 560))
    assert np.abs(laid.astype(int) - flown.thermal)[100:440, 90:710].mean() < 5
    assert flight.georeference.metres_per_pixel == pytest.approx(0.08, rel=0.04)


def test_shuffled_frames_without_tags(flown, tmp_path):
    frames = [Frame(tmp_path / f"DJI_{n}_T.JPG") for n in (1, 6, 7, 12, 3, 5, 10, 2)]
    for frame in frames:
        Image.open(flown.folder / frame.path.name).save(frame.path, quality=95)
    flight = stitch(frames, Cameras())
    assert misplacement(flight, flown.poses)[0] < 2
    assert flight.georeference is None


def test_rows_alone_are_not_matched(plant):
    """The same modules on other ground fit at every multiple of the module's width."""
    frames = [plant.ground(seed)[0][100:356, 100:420, None] for seed in (1, 2)]
    assert matching.link(*map(matching.describe, frames)) is None


def shifted_link(shift, inliers=50):
    points = np.random.default_rng(0).uniform(0, 250, (30, 2))
    similarity = np.array([[1, 0, -shift[0]], [0, 1, -shift[1]], [0, 0, 1.0]])
    return matching.Link(points, points - shift, similarity, inliers, 0.5)


def test_a_strong_link_one_module_off_is_outvoted():
    links = {(i, j): shifted_link((60 * (j - i), 0)) for j in range(8) for i in range(j)[-3:]}
    links[3, 4] = shifted_link((60 + 24, 0), inliers=500)
    placed, agreeing = adjustment.adjust([(320, 256)] * 8, links, [None] * 8)
    assert links.keys() - agreeing.keys() == {(3, 4)}
    assert (np.linalg.inv(placed[0]) @ placed[7])[0, 2] == pytest.approx(420, abs=0.5)


def test_matching_grows_linearly(plant, monkeypatch):
    spots = np.array([(60.0 * x, 150 * y) for y in range(6) for x in range(20)[:: (-1) ** y]])
    calls = []

    def link(first, second):
        calls.append(shift := second.points - first.points)
        return shifted_link(shift) if np.abs(shift).max() < 200 else None

    monkeypatch.setattr(placement, "link", link)
    features = [matching.Features((320, 256), spot, None) for spot in spots]
    placed = placement.place(features, [plant.degrees(spot) for spot in spots])
    assert len(placed.homographies) == len(spots)
    assert len(calls) < 6 * len(spots)


def test_command_lists_what_it_cannot_place(plant, copy_flight, tmp_path, capsys):
    folder = copy_flight(4, "T")
    plant.save(folder / "DJI_0_T.JPG", plant.ground(seed=9)[0][:256, :320])
    (folder / "DJI_2_T.JPG").write_bytes(b"")
    code, listed, err = run(capsys, folder, "--out", tmp_path / "m.png", "--max-megapixels", 0.05)
    assert code == 1
    assert listed == {
        "placed": [str(folder / f"DJI_{n}_T.JPG") for n in (1, 3, 4)],
        "unplaced": [str(folder / f"DJI_{n}_T.JPG") for n in (0, 2)],
    }
    assert "DJI_2_T.JPG is empty" in err
    assert "Raise --max-megapixels" in err
    assert 45_000 < np.prod(Image.open(tmp_path / "m.png").size) <= 50_000


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_a_mosaic_among_the_frames_is_not_a_frame(copy_flight, capsys, suffix):
    folder = copy_flight(2, "V")
    first, second = (run(capsys, folder, "--out", folder / f"m.{suffix}") for _ in range(2))
    assert first == second
    assert (first[0], len(first[1]["placed"])) == (0, 2)


def test_visible_frames_follow_the_thermal_ones(copy_flight, tmp_path, capsys):
    outs = tmp_path / "t.png", tmp_path / "v.png"
    assert run(capsys, copy_flight(2), "--out", outs[0], "--visible-out", outs[1])[0] == 0
    thermal, visible = (np.array(Image.open(out), int)[30:-30, 30:-30] for out in outs)
    assert np.mean((thermal > 160) == (visible[..., 2] - visible[..., 0] > 50)) > 0.95


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (". --out DJI_1_T.JPG", "one of the inputs"),
        (". --out m.doc", "no picture format"),
        (". --out DJI_1_T.JPG/m.png", "not a folder you can write to"),
        (". --out m.png --visible-out v.png", "no frame has a visible partner"),
        (". --out m.png --max-megapixels 0", "--max-megapixels is 0"),
        (". --out m.png --calibration lens.yml", "lens.yml is not a file"),
        ("absent --out m.png", "absent does not exist"),
        ("DJI_1_T.JPG DJI_6_T.JPG --out m.png", "no certain overlap"),
    ],
)
def test_refusals_write_nothing(copy_flight, monkeypatch, capsys, args, message):
    monkeypatch.chdir(folder := copy_flight(6, "T"))
    before = {path: path.read_bytes() for path in folder.iterdir()}
    code, _, err = run(capsys, *args.split())
    assert code == 2
    assert message in err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_real_turn(real_data):
    folder = real_data / "drone_flight/T-images"
    flight = stitch([Frame(folder / f"DJI_{n}_T.JPG") for n in range(114, 126)], Cameras())
    assert {frame.status for frame in flight.frames} == {"placed"}
    assert flight.georeference.error < 2


def test_real_rows_on_other_ground_fit_but_have_no_landmarks(real_data):
    def described(path):
        return matching.describe(decode(next(real_data.glob(path))))

    oblique = (described(f"tracker_plant/*/Mision 10_DJI_{n:04}.jpg") for n in (94, 120))
    assert not matching.link(*oblique).unique
    assert matching.link(*(described(f"drone_flight/T*/DJI_{n}_T.JPG") for n in (10, 11))).unique


def test_tags_decide_between_look_alikes():
    """Frames are 60 px and 6 m apart. The tag of 3 is wild, and 8 to 11 lie in another field."""
    metres = {i: np.array([6.0 * i + 300 * (i == 3) + 200 * (i >= 8), 0]) for i in range(12)}
    links = {(i, i + 1): shifted_link((60, 0)) for i in range(11)}
    links[4, 6] = replace(shifted_link((120, 0)), unique=False)
    links[5, 7] = replace(shifted_link((10, 0), inliers=200), unique=False)
    sizes = [(320, 256)] * 12
    assert links.keys() - placement._plausible(links, sizes, metres).keys() == {(5, 7), (7, 8)}
    assert links.keys() - placement._plausible(links, sizes, {}).keys() == {(5, 7)}
    assert not placement._plausible({(4, 6): links[4, 6]}, sizes, {})
