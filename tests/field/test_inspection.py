"""Test a whole inspection: merging sightings into findings, and the files that it writes."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image, ImageFilter

from pvjax.cli import main
from pvjax.errors import InputError
from pvjax.field import flight as flights
from pvjax.field.findings import Sighting, merge
from pvjax.field.frames import Cameras, Frame
from pvjax.field.inspection import inspect

LABEL = "=1+1<script>热斑"


def hot_spots(visible, thermal):
    stats = cv2.connectedComponentsWithStats((thermal[..., 0] > 225).astype(np.uint8))[2][1:]
    return [Sighting(LABEL, 0.9, (x, y, x + w - 1, y + h - 1)) for x, y, w, h, _ in stats]


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def inspected(flown, tmp_path_factory):
    out, shapes = tmp_path_factory.mktemp("out"), set()

    def finder(visible, thermal):
        shapes.add((visible.shape, thermal.shape))
        return hot_spots(visible, thermal)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(flights, "POOLED_PAIRS", 3)
        inspect(flown.folder, out, finder)
    assert shapes == {((256, 320, 3), (256, 320, 1))}
    return out


def test_each_hot_spot_is_one_finding_at_its_place(plant, inspected):
    features = json.loads((inspected / "findings.geojson").read_text())["features"]
    found = np.array(sorted(feature["geometry"]["coordinates"] for feature in features))
    true = np.array([plant.degrees(spot) for spot in plant.hot_spots])
    assert found.shape == true.shape
    assert np.abs(found - true).max() * 111_000 < 0.6
    for properties in (feature["properties"] for feature in features):
        assert properties["seen"] == properties["covered"] > 1
        assert 3 < properties["accuracy_m"] < 4


def test_the_geometry_file_finds_the_hot_spots(plant, flown, inspected):
    document = json.loads((inspected / "flight.json").read_text())
    mosaic = np.array(Image.open(inspected / "mosaic.jpg"))
    assert (document["format_version"], document["size"]) == (1, list(mosaic.shape[::-1]))
    frame = document["frames"][2]
    onto_mosaic = np.array(frame["to_mosaic"]) @ flown.poses[Path(frame["path"]).name]
    x, y = cv2.perspectiveTransform(plant.hot_spots[None] * 1.0, onto_mosaic)[0].round().T
    assert mosaic[y.astype(int), x.astype(int)].min() > 225


def test_labels_stay_text(inspected):
    page = (inspected / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "=1+1&lt;script&gt;热斑" in page
    assert page.count("data:image/jpeg") == 10
    assert {row["label"] for row in table(inspected / "findings.csv")} == {f"'{LABEL}"}


def test_command_goes_on_past_bad_frames(copy_flight, monkeypatch, capsys):
    monkeypatch.setattr(flights, "POOLED_PAIRS", 1)
    folder = copy_flight(7)
    for name in ("DJI_2_T.JPG", "DJI_6_V.JPG"):
        Image.open(folder / name).filter(ImageFilter.GaussianBlur(2)).save(folder / name)
    (folder / "DJI_4_T.JPG").write_bytes((folder / "DJI_4_T.JPG").read_bytes()[:3000])
    (folder / "DJI_3_V.JPG").write_text("no picture")
    (folder / "DJI_5_V.JPG").rename(folder / "DJI_50_V.JPG")
    assert main(["inspect", str(folder), "--out", str(folder / "out"), "--model", "none"]) == 1
    statuses = [row["status"] for row in table(folder / "out/frames.csv")]
    assert statuses == ["placed", "blurred", "placed", "unreadable", "placed", "placed", "placed"]
    err, page = capsys.readouterr().err, (folder / "out/report.html").read_text(encoding="utf-8")
    for said in (
        *("2_T.JPG is blurred", "6_V.JPG is blurred", "4_T.JPG is truncated"),
        *("3_V.JPG is not an image", "5_T.JPG has no visible partner", "50_V.JPG is neither"),
    ):
        assert said in err
        assert said in page
    assert "No model was given" in page


def test_thermal_alone_with_no_tags_twice(flown, tmp_path):
    for number in (1, 2, 3):
        Image.open(flown.folder / f"DJI_{number}_T.JPG").save(tmp_path / f"{number}.png")
    for _ in range(2):
        inspection = inspect(tmp_path, tmp_path / "out", hot_spots)
        assert (len(inspection.flight.frames), inspection.problems) == (3, [])
    features = json.loads((tmp_path / "out/findings.geojson").read_text())["features"]
    assert [feature["geometry"] for feature in features] == [None] * 3
    with pytest.raises(InputError, match="holds the flight"):
        inspect(tmp_path, tmp_path)


def merged(*sightings):
    """Sightings of (frame, label, score, box) on frames that coincide; frame 3 is unplaced."""
    frames = [Frame(Path(f"{i}"), size=(640, 512), to_mosaic=np.eye(3)) for i in range(3)]
    frames.append(Frame(Path("3"), size=(640, 512), position=(5.0, 50.0)))
    flight = flights.Flight(frames, Cameras(), (640, 512), 1.0, np.zeros(0), None)
    return merge([(frames[index], Sighting(*rest)) for index, *rest in sightings], flight)


def test_frames_vote_on_the_label():
    box = (10, 10, 20, 20)
    (finding,) = merged((0, "diode", 0.9, box), (1, "cell", 0.6, box), (2, "cell", 0.7, box))
    assert (finding.sighting.label, finding.sighting.score, finding.seen) == ("cell", 0.7, 3)


def test_a_fault_cut_by_the_edge_of_a_frame_is_still_one():
    whole, cut, other = (100, 0, 500, 30), (420, 2, 500, 32), (100, 60, 500, 90)
    findings = merged((0, "string", 0.9, whole), (1, "string", 0.8, cut), (2, "string", 0.7, other))
    assert [finding.seen for finding in findings] == [2, 1]


def test_a_finding_off_the_mosaic_is_kept_at_the_camera():
    (finding,) = merged((3, "cell", 0.5, (0, 0, 9, 9)))
    assert (finding.centre, finding.position, finding.accuracy) == (None, (5.0, 50.0), None)


def test_jax_is_not_imported():
    code = "import sys, pvjax.field.inspection; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
