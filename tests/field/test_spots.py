"""Hot spots on panels that have no outline, in synthetic frames and flights."""

import csv
import json
from dataclasses import replace
from xml.etree import ElementTree

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.spatial.distance import cdist

from pvjax.cli import main
from pvjax.field import geometry
from pvjax.field.inspection import inspect
from pvjax.field.modules import drawing, grid
from pvjax.field.modules.examiner import Examiner
from pvjax.field.modules.outlines import Outliner
from pvjax.field.modules.spots import find_spots, unoutlined_spots
from pvjax.thermal.frame import Thermogram

NO_OUTLINES = np.zeros((0, 3, 2))
Y, X = np.indices((256, 320))


def tables(ground=25, seed=0):
    """A frame in °C whose tables, at 40 °C, show only the seams between rows; and their mask."""
    random = np.random.default_rng(seed)
    soil = cv2.GaussianBlur(random.normal(size=X.shape), (0, 0), 1.2)
    panels = Y % 64 >= 25
    values = np.where(panels, 40 - 3.0 * (Y % 64 % 13 == 12), ground + 12 * soil)
    values = cv2.GaussianBlur(values, (0, 0), 1) + random.normal(0, 0.1, X.shape)
    return values.astype(np.float32), panels


def bump(x, y, across, kelvin):
    """A round peak that is `across` pixels wide at half its height."""
    return (kelvin * 0.5 ** (((X - x) ** 2 + (Y - y) ** 2) / (across / 2) ** 2)).astype(np.float32)


def find(values, panels, unit="celsius", **options):
    examiner = Examiner(lambda _: grid.Layout(NO_OUTLINES, panels), lambda _: [], ["ok"], **options)
    return examiner.examine(examiner.find(Thermogram(values, unit)), geometry.size_of(values))


@pytest.mark.parametrize("across", [2, 5, 10])
@pytest.mark.parametrize("ground", [25, 45])
@pytest.mark.parametrize("place", [(100, 108), (200, 98), (8, 172)])
def test_a_spot_is_boxed_and_measured_in_kelvin(across, ground, place):
    values, panels = tables(ground)
    [(corners, verdict)] = find(values + bump(*place, across, 15), panels)
    np.testing.assert_allclose(corners.mean(axis=0), place, atol=1.5)
    assert np.ptp(corners, axis=0).max() == pytest.approx(across, abs=2)
    assert (verdict.faulty, verdict.outlined, verdict.pattern) == (True, False, "hot spot")
    assert verdict.delta_k == pytest.approx(15, abs=1) and verdict.severity == 2


@pytest.mark.parametrize("seed", range(3))
def test_warm_ground_edges_and_glint_are_no_spots_even_if_the_mask_is_wrong(seed):
    values, panels = tables(ground=50, seed=seed)
    values += bump(80, 108, 30, 25) + bump(240, 172, 18, 25)  # Two glints.
    values[217:219] += 8  # A warm rail along a table's edge.
    too_wide = cv2.dilate(panels.astype(np.uint8), np.ones((9, 9))) > 0
    for mask in (panels, too_wide, np.ones_like(panels)):
        assert find(values, mask) == []


def test_a_hot_stone_beside_the_tables_is_no_spot():
    values, panels = tables()
    assert find(values + bump(100, 76, 4, 40), panels) == []


@pytest.mark.parametrize(("ground", "kelvin", "spots"), [(25, 2.2, 1), (50, 2.2, 0), (50, 6, 1)])
def test_a_faint_spot_counts_only_if_it_cannot_be_ground_in_a_gap(ground, kelvin, spots):
    values, panels = tables(ground)
    assert len(find(values + bump(100, 108, 4, kelvin), panels)) == spots


@pytest.mark.parametrize(("fault", "outlined"), [(0, False), (1, True)])
def test_a_spot_on_a_seam_is_reported_once_whether_or_not_its_module_is(fault, outlined):
    values, panels = tables()
    values += bump(119, 108, 3, 15) + fault * bump(100, 108, 5, 15)
    layout = grid.Layout(np.array([[[100, 108], [0, 10], [20, 0]]], float), panels)
    examiner = Examiner(lambda _: layout, lambda _: [{"ok": 1 - fault, "Cell": fault}], ["ok"])
    entries = examiner.examine(examiner.find(Thermogram(values, "celsius")), (320, 256))
    assert [verdict.outlined for _, verdict in entries if verdict.faulty] == [outlined]


def test_likely_panels_are_searched_only_near_certain_ones():
    values, panels = tables()
    probabilities = panels * np.where(X < 90, 1, 0.8)
    [(corners, _)] = find(values + bump(100, 108, 4, 15) + bump(200, 108, 4, 15), probabilities)
    assert corners[:, 0].mean() == pytest.approx(100, abs=1)


def test_a_junction_box_is_no_spot_if_the_outlined_modules_have_it_too():
    values, panels = tables()
    boxes = [(x, 108) for x in range(20, 320, 40)]
    values += sum(bump(*place, 3, 5) for place in boxes) + bump(200, 172, 3, 20)
    outlines = np.array([[place, [0, 10], [20, 0]] for place in boxes[:6]], float)
    spots = find_spots(Thermogram(values, "celsius"), panels)
    assert len(spots) == 9
    assert [spot.centre.tolist() for spot in unoutlined_spots(spots, outlines)] == [[200, 172]]
    assert len(unoutlined_spots(spots, outlines[:2])) == 7


def test_a_spot_on_a_seam_is_not_compared_with_itself():
    values, panels = tables()
    places = [(x, 108) for x in range(20, 260, 40)]
    values += sum(bump(*place, 3, 5) for place in places[:5]) + bump(239, 108, 3, 12)
    outlines = np.array([[place, [0, 10], [20, 0]] for place in places], float)
    spots = find_spots(Thermogram(values, "celsius"), panels)
    assert [spot.centre.tolist() for spot in unoutlined_spots(spots, outlines)] == [[239, 108]]


def test_spots_need_no_degrees_and_follow_the_flags():
    values, panels = tables()
    hot = values + bump(100, 108, 4, 30) + bump(200, 172, 4, 6)
    for unit, gain in (("counts", 100), ("grey", 4)):
        verdicts = [verdict for _, verdict in find(gain * hot, panels, unit)]
        assert [(each.delta_k, each.severity) for each in verdicts] == [(None, 2)] * 2
        assert verdicts[0].contrast > verdicts[1].contrast
    assert [verdict.severity for _, verdict in find(hot, panels)] == [2, 1]
    assert [verdict.severity for _, verdict in find(hot, panels, irradiance=650)] == [3, 2]

    faint = values + bump(100, 108, 6, 1.6)
    [spot] = find_spots(Thermogram(faint, "celsius"), panels)
    assert len(find(faint, panels, confidence=spot.score * 0.99)) == 1
    assert find(faint, panels, confidence=spot.score * 1.01) == []


@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (2, 90), (40, 40)])
def test_tiny_and_blank_frames_have_no_spots(shape):
    assert find(np.zeros(shape, np.float32), np.ones(shape, bool)) == []


def test_the_command_reports_a_spot_where_seams_are_blurred_away(tmp_path, capsys):
    values, _ = tables()
    frame = tmp_path / "a.tif"
    Image.fromarray(values + bump(100, 108, 4, 15)).save(frame)
    assert main(["modules", str(frame), "--format", "json", "--out", str(tmp_path / "out")]) == 0
    [entry] = json.loads(capsys.readouterr().out)[0]["modules"]
    assert (entry["faulty"], entry["outlined"], entry["label"]) == (True, False, "Hot-Spot")
    np.testing.assert_allclose(np.mean(entry["corners"], axis=0), (100, 108), atol=1)
    drawn = np.asarray(Image.open(tmp_path / "out" / "a.png"))
    assert (drawn[4 * 108, 4 * 94 : 4 * 106] == drawing.FAULTY_COLOUR).all(axis=1).any()

    assert main(["modules", str(frame), "--format", "csv"]) == 0
    [row] = csv.DictReader(capsys.readouterr().out.splitlines())
    assert (row["faulty"].lower(), row["outlined"].lower()) == ("true", "false")
    assert main(["modules", str(frame)]) == 0
    header, line = (text.split() for text in capsys.readouterr().out.splitlines())
    assert (header[1:3], line[1:3]) == (["modules", "faulty"], ["0", "1"])


def by_heat(crops):
    return [{"ok": float(c.spot_excess < 30), "Cell": float(c.spot_excess >= 30)} for c in crops]


def test_a_flight_locates_each_spot_once_and_drops_a_moving_glint(plant, flown, tmp_path):
    folder, out = tmp_path / "in", tmp_path / "out"
    poses = dict(list(flown.poses.items())[:4])
    for name, pose in poses.items():
        frame = cv2.warpPerspective(flown.thermal, pose, plant.size)
        cv2.circle(frame, (150, 88), 2, 255, -1)  # The glint keeps its place in the frame.
        plant.save(folder / name, frame, plant.degrees(np.linalg.inv(pose)[:2] @ (160, 128, 1)))
    outliner = Outliner()

    def blind(values):
        return replace(outliner(values), outlines=NO_OUTLINES)

    inspection = inspect(folder, out, Examiner(blind, by_heat, ["ok"]))
    rows = inspection.rows()
    places = [(row["longitude"], row["latitude"]) for row in rows]
    metres = 111_000 * cdist(places, [plant.degrees(spot) for spot in plant.hot_spots])
    assert sorted(metres.argmin(axis=1)) == [0, 1, 2, 4] and metres.min(axis=1).max() < 0.4
    assert {(row["outlined"], row["module"], row["pattern"]) for row in rows} == {
        (False, None, "hot spot")
    }
    assert all(row["seen"] == row["covered"] for row in rows)
    assert "4 hot spots on no outlined module" in " ".join(inspection.summary)

    assert (out / "report.html").read_text(encoding="utf-8").count("On no outlined module") == 4
    assert len(json.loads((out / "findings.geojson").read_text())["features"]) == 4
    marks = ElementTree.parse(out / "findings.kml").findall(".//{*}Placemark")
    assert marks[0].findtext("{*}name") == "1. hot spot"
    assert json.loads((out / "modules.geojson").read_text())["features"] == []


def test_a_fault_that_only_some_frames_outline_is_one_finding(plant, flown, tmp_path):
    """The last two frames get no outlines. Only they show the two eastern faults."""
    ground = cv2.circle(flown.thermal.copy(), (500, 252), 3, 255, -1)
    for name, pose in list(flown.poses.items())[:4]:
        celsius = 20 + cv2.warpPerspective(ground.astype("f") / 6, pose, plant.size)
        (tmp_path / "in").mkdir(exist_ok=True)
        tifffile.imwrite((tmp_path / "in" / name).with_suffix(".tif"), celsius)
    outliner, is_blind = Outliner(), iter([False, False, True, True])

    def half_blind(values):
        layout = outliner(values)
        return replace(layout, outlines=NO_OUTLINES) if next(is_blind) else layout

    examiner = Examiner(half_blind, by_heat, ["ok"])
    rows = inspect(tmp_path / "in", tmp_path / "out", examiner).rows()
    rows.sort(key=lambda row: row["mosaic_x"])
    assert [row["outlined"] for row in rows] == [True] * (len(rows) - 2) + [False] * 2
    assert len(rows) >= 5 and rows[-1]["delta_k"] == pytest.approx(12.5, abs=1)
    assert "+12.5 K" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_neither_a_clipped_glint_nor_a_hole_in_the_mask_hides_a_spot():
    values = np.full((120, 160), 100, np.float32)
    values[20:45, 20:45] = 255
    values[78:83, 118:123] = 150
    panels = np.ones_like(values)
    panels[75:86, 115:126] = 0
    [spot] = find_spots(Thermogram(values, "grey"), panels)
    np.testing.assert_allclose(spot.centre, (120, 80), atol=0.5)
