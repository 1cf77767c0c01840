"""Following modules through a flight, and what `inspect` writes of them."""

import csv
import json
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import cv2
import numpy as np
import pytest
import tifffile
from scipy.spatial.distance import cdist

from pvjax.cli import main
from pvjax.field import geometry
from pvjax.field.finders import Search, module_examiner
from pvjax.field.flight import Flight
from pvjax.field.frames import Cameras, Frame
from pvjax.field.inspection import inspect
from pvjax.field.maps import kml
from pvjax.field.modules import grid
from pvjax.field.modules.crops import Crop
from pvjax.field.modules.examiner import Examiner, FrameModules
from pvjax.field.modules.outlines import Outliner
from pvjax.field.modules.patterns import PATTERNS
from pvjax.field.modules.plant import Sample, findings_of, survey
from pvjax.field.page import _assign_colours
from pvjax.tasks.classify.predictor import Classifier
from pvjax.weights.model_file import read_model

SIZE = (640, 512)
PLACES = {
    (table, row, column): (x + 50 * column, y + 23 * row)
    for table, (x, y) in enumerate([(0, 100), (790, 104), (0, 300), (790, 297)], 1)
    for row in (1, 2, 3)
    for column in range(1, 16)
}


def by_heat(crops):
    """Stand in for the classifier, which is slow, where a test is not about its answers."""
    return [
        {"ok": float(crop.spot_excess < 30), "Cell": float(crop.spot_excess >= 30)}
        for crop in crops
    ]


def fly(plant, parallax, turn=0, lost=0.0):
    """Two lines over four tables. A crop's `neighbour_celsius` is its true module's index."""
    random, samples = np.random.default_rng(0), []
    onto_mosaic = plant.camera((0, 0), turn)
    for y, heading in ((110, 0), (390, 180)):
        for x in range(150, 1500, 110):
            pose = plant.camera((x, y), heading + random.uniform(-4, 4), size=SIZE)
            frame = Frame(Path(f"{x}_{y}"), size=SIZE, to_mosaic=onto_mosaic @ np.linalg.inv(pose))
            centres = np.array(list(PLACES.values()))
            centres = centres + parallax * (centres - (x, y)) + random.normal(0, 0.4, centres.shape)
            halves = (1 + parallax) * np.array([[0, 11], [-24.5, 0]])
            outlines = grid.aligned(grid.transform(pose, np.array([[c, *halves] for c in centres])))
            shown = grid.inside(grid.corners(outlines), SIZE) & (
                random.random(len(centres)) >= lost
            )
            crops = []
            for index in np.flatnonzero(shown):
                excess = np.zeros((40, 24))
                if list(PLACES)[index] == (3, 1, 7):  # A hot cell at the module's western end.
                    excess[4:8, 4:8] = 90
                    forward = geometry.project(
                        np.linalg.inv(pose), outlines[index, [0, 2]].cumsum(0)
                    )
                    excess = excess[::-1, ::-1] if forward[1, 0] < forward[0, 0] else excess
                if np.hypot(*outlines[index, 0] - (300, 250)) < 40:  # The glint.
                    excess += 80
                crops.append(Crop(excess, 20, 0.1, float(index)))
            samples.append(Sample(frame, FrameModules(outlines[shown], crops, [])))
    frames = [sample.frame for sample in samples]
    return Flight(frames, Cameras(), (1600, 500), 1.0, np.zeros(0), None), samples


@pytest.mark.parametrize(("parallax", "turn", "lost"), [(0, 0, 0), (0.055, 25, 0.05)])
def test_each_module_has_one_true_address_and_a_glint_is_no_fault(plant, parallax, turn, lost):
    """At 0.055, the two lines put a module two thirds of its width apart."""
    flight, samples = fly(plant, parallax, turn, lost)
    examiner = Examiner(None, by_heat, ["ok"])
    modules = survey(flight, samples, examiner)
    assert [(m.table, m.row, m.column) for m in modules] == list(PLACES)
    for index, module in enumerate(modules):
        assert {view.crop.neighbour_celsius for view in module.views} == {index}
    [(finding, module)] = findings_of(modules, flight)
    assert (module.name, module.verdict.delta_k) == ("T3-R1-C7", pytest.approx(9))
    assert finding.seen == finding.covered > 5


def test_a_frame_off_the_mosaic_keeps_its_modules_and_a_stray_table_is_dropped(plant):
    flight, samples = fly(plant, 0)
    samples[0].frame.to_mosaic = None
    shed = np.array([[[300 + 20 * i, 380], [10, 0], [0, 20]] for i in range(3)], float)
    sixth = samples[5]
    samples[5] = Sample(
        sixth.frame,
        FrameModules(
            np.vstack([sixth.found.outlines, shed]), sixth.found.crops + sixth.found.crops[:3], []
        ),
    )
    modules = survey(flight, samples, Examiner(None, by_heat, ["ok"]))
    assert sum(module.centre is not None for module in modules) == len(PLACES)
    assert sum(module.centre is None for module in modules) == len(samples[0].found.outlines)


def test_a_fault_that_only_the_median_shows_is_seen_in_no_view(plant):
    flight, samples = fly(plant, 0)
    for crops in (sample.found.crops for sample in samples):
        crops[:] = [replace(crop, excess=np.ones((40, 24), "f2")) for crop in crops]

    def only_medians(crops):  # A view is stored in half precision, and a median is not.
        return [{"ok": 1.0, "Cell": float(crop.excess.itemsize > 2)} for crop in crops]

    modules = survey(flight, samples, Examiner(None, only_medians, ["ok"]))
    findings = findings_of(modules, flight)
    assert len(findings) == len(modules) > 0
    for finding, module in findings:
        assert (finding.seen, finding.frame) == (0, module.views[0].frame)


@pytest.mark.parametrize(
    ("warm", "shown", "name", "count"),
    [
        (lambda t, r, c: (t, r) == (2, 3) and 4 <= c < 14, "warm string", "T2-R3-C4..R3-C13", 10),
        (lambda t, r, c: t == 4, "warm table", "T4", 45),
    ],
)
def test_modules_that_are_warm_together_are_one_finding(plant, warm, shown, name, count):
    flight, samples = fly(plant, 0)
    for crops in (sample.found.crops for sample in samples):
        crops[:] = [
            replace(c, lift=30 * warm(*list(PLACES)[int(c.neighbour_celsius)])) for c in crops
        ]
    found = findings_of(survey(flight, samples, Examiner(None, by_heat, ["ok"])), flight)
    [(finding, module)] = [each for each in found if each[1].string]
    assert (module.verdict.pattern, module.string, finding.modules) == (shown, name, count)
    assert module.verdict.delta_k == pytest.approx(3) and len(found) == 2


def with_warm_table(samples, lift, hot=None):
    """Make table 4 warmer by `lift` greys, and the module at the address `hot` by 45 K."""
    for crops in (sample.found.crops for sample in samples):
        for index, crop in enumerate(crops):
            address = list(PLACES)[int(crop.neighbour_celsius)]
            excess = np.full((40, 24), 450.0) if address == hot else crop.excess
            crops[index] = replace(crop, excess=excess, lift=lift * (address[0] == 4))
    return samples


def test_a_very_hot_module_in_a_warm_string_keeps_its_own_class(plant):
    flight, samples = fly(plant, 0)
    samples = with_warm_table(samples, lift=30, hot=(4, 2, 8))
    found = findings_of(survey(flight, samples, Examiner(None, by_heat, ["ok"])), flight)
    worst = found[0][1]
    assert (worst.name, worst.string, worst.verdict.severity) == ("T4-R2-C8", "T4", 3)
    assert worst.verdict.delta_k == pytest.approx(45)


@pytest.mark.parametrize(("confidence", "in_strings"), [(0.9, 45), (0.99, 0)])
def test_a_barely_warm_string_must_reach_the_confidence(plant, confidence, in_strings):
    flight, samples = fly(plant, 0)
    examiner = Examiner(None, by_heat, ["ok"], confidence)
    modules = survey(flight, with_warm_table(samples, lift=22), examiner)
    assert sum(module.string is not None for module in modules) == in_strings


def test_a_table_without_outlines_is_drawn_counted_and_warned_of(flown, copy_flight, tmp_path):
    examiner, out = Examiner(Outliner(), by_heat, ["ok"]), tmp_path / "out"
    folder, poses = copy_flight(4, "T"), iter(flown.poses.values())
    whole = inspect(folder, out, examiner)
    assert not whole.uninspected

    def blind(values):
        layout = examiner.outline(values)
        south = geometry.project(np.linalg.inv(next(poses)), layout.outlines[:, 0])[:, 1]
        return replace(layout, outlines=layout.outlines[np.abs(south - 251) > 30])

    part = inspect(folder, out, replace(examiner, outline=blind))
    [gap] = part.uninspected
    assert gap.modules == pytest.approx(len(whole.modules) - len(part.modules), rel=0.25)
    assert any("not inspected" in line for line in part.problems)
    assert "Dashed turquoise areas" in (out / "report.html").read_text(encoding="utf-8")


def test_a_fault_of_a_second_pass_without_gps_is_listed_once(plant, tmp_path):
    for seed, count in ((0, 4), (5, 3)):
        thermal = plant.ground(seed)[0]
        cv2.circle(thermal, (300, 252), 3, 255, -1)
        for step in range(count):
            frame = cv2.warpPerspective(thermal, plant.camera((260 + 40 * step, 230)), plant.size)
            plant.save(tmp_path / "in" / f"{seed}{step}.jpg", frame)
    examiner = Examiner(Outliner(), by_heat, ["ok"])
    hot = [
        row
        for row in inspect(tmp_path / "in", tmp_path / "out", examiner).rows()
        if row["seen"] > 1
    ]
    assert sorted((row["mosaic_x"] is None, row["seen"]) for row in hot) == [(False, 4), (True, 3)]


def test_a_patterns_colour_does_not_depend_on_the_others():
    assert (
        _assign_colours({"patchwork"})["patchwork"] == _assign_colours(set(PATTERNS))["patchwork"]
    )
    assert len(set(_assign_colours(set("abcdefghijkl")).values())) == 12


def test_kml_keeps_a_label_as_text():
    row = {"id": 1, "label": "<b>&\x01热", "severity": 3, "longitude": 1e-5, "latitude": -30.5}
    root = ElementTree.fromstring(kml("a]]>", [row, row | {"longitude": None}]).encode())
    first, second = root.findall(".//{*}Placemark")
    assert first.findtext("{*}name") == r"1. <b>&\x01热"
    assert first.findtext(".//{*}coordinates") == "0.0000100,-30.5000000"
    assert second.find("{*}Point") is None
    assert root.find(f".//{{*}}Style[@id='{first.findtext('{*}styleUrl')[1:]}']") is not None


def test_inspect_maps_the_modules_by_default(plant, copy_flight, tmp_path, capsys):
    folder, out = copy_flight(bands="T"), tmp_path / "out"
    assert main(["inspect", str(folder), "--out", str(out), "--format", "json"]) == 0
    findings = json.loads(capsys.readouterr().out)
    features = json.loads((out / "modules.geojson").read_text())["features"]
    with (out / "modules.csv").open(encoding="utf-8-sig") as file:
        names = [row["module"] for row in csv.DictReader(file)]
    assert names == [feature["properties"]["module"] for feature in features]
    assert len(set(names)) == len(names) > 250
    rings = np.array([feature["geometry"]["coordinates"][0] for feature in features])
    rings = ((rings - plant.degrees((0, 0))) * (96_486, 110_852)).astype(np.float32)
    areas = [cv2.contourArea(ring, oriented=True) for ring in rings]
    assert np.median(areas) == pytest.approx(24 * 14 * 0.08**2, rel=0.15)
    places = np.array([(finding["longitude"], finding["latitude"]) for finding in findings])
    metres = 111_000 * cdist(places, [plant.degrees(spot) for spot in plant.hot_spots])
    assert metres[: len(plant.hot_spots)].min(axis=0).max() < 1.5
    assert (metres.min(axis=1) > 1.5).sum() < 0.01 * len(names)
    assert len(ElementTree.parse(out / "findings.kml").findall(".//{*}Point")) == len(findings)
    world = np.loadtxt(out / "mosaic.jgw").reshape(3, 2)
    pixels = [(finding["mosaic_x"], finding["mosaic_y"], 1) for finding in findings]
    np.testing.assert_allclose(pixels @ world, places, atol=2e-7, rtol=0)
    assert findings[0]["module"] in (out / "report.html").read_text(encoding="utf-8")

    for number in range(3, 13):
        (folder / f"DJI_{number}_T.JPG").unlink()
    inspect(folder, out)
    assert json.loads((out / "modules.geojson").read_text())["features"] == []


@pytest.fixture
def in_degrees(flown, tmp_path):
    """The first line as TIFFs in °C: modules at 50, and hot spots 12.5 K above them."""
    (folder := tmp_path / "degrees").mkdir()
    for name, pose in list(flown.poses.items())[:4]:
        celsius = 20 + cv2.warpPerspective(flown.thermal.astype("f") / 6, pose, (320, 256))
        tifffile.imwrite((folder / name).with_suffix(".tif"), celsius)
    return folder


def test_a_flight_in_degrees_has_findings_in_kelvin(in_degrees, tmp_path, capsys):
    out = tmp_path / "out"
    assert main(["inspect", str(in_degrees), "--out", str(out), "--format", "json"]) == 0
    worst = json.loads(capsys.readouterr().out)[0]
    assert worst["delta_k"] == pytest.approx(12.5, abs=1) and worst["severity"] >= 2
    assert f"{worst['delta_k']:.1f}" in (out / "report.html").read_text(encoding="utf-8")
    with (out / "modules.csv").open(encoding="utf-8-sig") as file:
        assert np.median([float(row["celsius"]) for row in csv.DictReader(file)]) == 50


def test_a_model_of_temperatures_is_given_degrees(in_degrees, copy_flight, tmp_path, monkeypatch):
    saved = read_model("thermal")
    [member] = saved.description.members
    shape = member.preprocessing.model_copy(update={"temperatures": "absolute"})
    members = [member.model_copy(update={"preprocessing": shape})]
    model, seen = Classifier(saved.with_description(members=members)), []
    logits = model.ensemble.logits
    monkeypatch.setattr(model.ensemble, "logits", lambda crops: seen.extend(crops) or logits(crops))
    examiner = module_examiner(model, Search())
    assert len(inspect(in_degrees, tmp_path / "out", examiner).modules) > 100
    assert np.median(seen) == (50 + 20) / 0.5
    grey = inspect(copy_flight(3, "T"), tmp_path / "grey", examiner)
    assert all(frame.failed for frame in grey.flight.frames) and not grey.modules
    assert len(grey.problems) == 3 and all("temperatures" in line for line in grey.problems)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--irradiance 0.8", "Give 100 to 1500"),
        ("--irradiance nan", "Give 100 to 1500"),
        ("--model none --irradiance 800", "--irradiance needs --model"),
        ("--tile 64", "--tile needs a detector"),
    ],
)
def test_wrong_flags_are_refused_before_a_frame_is_read(capsys, flags, message):
    assert main(["inspect", "nowhere", "--out", "out", *flags.split()]) == 2
    assert message in capsys.readouterr().err
