"""Finding and judging the modules of one frame, on plants drawn by other code than its own."""

import json

import cv2
import numpy as np
import pytest
from PIL import Image
from scipy.spatial import KDTree

from pvjax.cli import main
from pvjax.data.synthetic.plants import render
from pvjax.field.modules import grid, outlines
from pvjax.field.modules.coverage import capacity, gaps
from pvjax.field.modules.crops import Crop, combine, cut
from pvjax.field.modules.examiner import Examiner, FrameModules, is_whole
from pvjax.field.modules.patterns import MIN_VISIBLE_MARK, pattern, visible_mark
from pvjax.field.modules.severity import severity
from pvjax.field.modules.strings import warm_strings
from pvjax.thermal.frame import Thermogram


def fill(image, corners, value):
    """Draws on an image that is four times too fine."""
    cv2.fillConvexPoly(image, np.rint((4 * corners + 1.5) * 16).astype(np.int32), value, shift=4)


def drawn(long=40, angle=30, ground=25, size=(320, 256), warm=None, hot=None):
    """A frame in °C with tables two deep, and the true outlines of its whole modules.

    The module nearest to `warm` is 4 K warmer, and the one nearest to `hot` has a cell 20 K warmer.
    """
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    halves = np.array([[cos, sin], [-sin, cos]]) * [[long / 4], [long / 2]]
    cells = np.array([(i, j) for i in range(-40, 40) for j in range(-21, 21) if j % 3]) + 0.3
    true = np.array([[np.divide(size, 2) + 2 * cell @ halves, *halves] for cell in cells])
    random = np.random.default_rng(0)
    soil = cv2.GaussianBlur(random.normal(size=size[::-1]), (0, 0), 1.5)
    image = cv2.resize(ground + 8 * soil, None, fx=4, fy=4)
    for outline in true:
        fill(image, grid.corners(outline), 35)
    for outline in true:
        fill(image, grid.corners(outline * [[1], [0.88], [0.94]]), 40 + random.normal(0, 0.1))
    for place, scale, value in ((warm, [0.88, 0.94], 44), (hot, [0.22, 0.11], 60)):
        if place:
            outline = true[KDTree(true[:, 0]).query(place)[1]]
            fill(image, grid.corners(outline * np.c_[[1, *scale]]), value)
    image = cv2.resize(image, size, interpolation=cv2.INTER_AREA) + random.normal(
        0, 0.05, soil.shape
    )
    return image.astype(np.float32), true[grid.inside(grid.corners(true), size)]


def check(values, true):
    found = outlines.Outliner()(values).outlines
    distances, nearest = KDTree(found[:, 0]).query(true[:, 0])
    short = grid.sides(true[0])[0]
    assert (distances < 0.12 * short).mean() >= 0.97
    np.testing.assert_allclose(np.median(grid.sides(found[nearest]), 0), grid.sides(true[0]), 0.1)
    inner = found[grid.inside(grid.corners(found), values.shape[::-1], 0.1 * short)]
    assert KDTree(true[:, 0]).query(inner[:, 0])[0].max() < 0.25 * short


@pytest.mark.parametrize(("angle", "ground"), [(0, 25), (37, 50), (90, 40), (121, 25)])
def test_modules_are_found_at_any_turn_on_any_ground(angle, ground):
    check(*drawn(angle=angle, ground=ground))


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("long", [20, 30, 60, 100, 200])
def test_modules_are_found_at_any_size_and_polarity(long, sign):
    values, true = drawn(long, 12, size=(640, 512))
    check(sign * 1000 * values, true)


@pytest.mark.parametrize("height", [0.49, 0.5, 0.53])
def test_modules_that_a_tilt_makes_square_are_found_and_point_one_way(height):
    values, true = drawn(angle=0, size=(320, 512))
    squeezed = cv2.resize(values, None, fx=1, fy=height, interpolation=cv2.INTER_AREA)[:256]
    centres = (true[:, 0] + 0.5) * [1, height] - 0.5
    found = outlines.Outliner()(squeezed).outlines
    distances, _ = KDTree(found[:, 0]).query(centres[centres[:, 1] < 240])
    assert (distances < 2).mean() >= 0.97
    is_upright = np.abs(found[:, 2, 1]) > np.abs(found[:, 2, 0])
    assert is_upright.all() or not is_upright.any()


@pytest.mark.parametrize("direction", [1, -1])
def test_another_zoom_adds_only_like_modules_on_vacant_places(direction):
    known = np.array([[[20 * i, 40], [10, 0], [0, 20]] for i in (1, 2)], float)
    again, beside, double = [[41, 40], [10, 0], [0, 20]], [[60, 40], [11, 0], [0, 21]], known[0] * 2
    double[0] = (200, 40)
    others = np.array([again, beside, double]) * [[1], [direction], [direction]]
    completed = outlines._completed(known, others)
    np.testing.assert_array_equal(completed[:, 0], [[20, 40], [40, 40], [60, 40]])


def test_bare_ground_and_a_blank_frame_have_no_modules():
    soil = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(256, 320)), (0, 0), 2)
    for values in (soil, np.zeros((256, 320)), np.ones((3, 2))):
        layout = outlines.Outliner()(values.astype(np.float32))
        assert layout.outlines.shape == (0, 3, 2) and not gaps(layout.panels, layout.outlines)


@pytest.mark.parametrize("halves", [[[8, 0], [0, 18]], [[7, 5], [-9, 17]], [[-3, 9], [-20, -4]]])
def test_a_core_gives_back_its_parallelogram(halves):
    true = np.array([[40.3, 39.6], *halves])
    step = grid.offsets(true, np.indices((80, 80)).T)
    heights = grid.areas(true) / grid.sides(true)[::-1]
    depth = ((0.5 - np.abs(step)) * heights).min(axis=-1)
    (found,), _ = outlines._fit_parallelograms(np.clip((depth - outlines.INSET) / 2 + 0.5, 0, 1))
    assert KDTree(grid.corners(found)).query(grid.corners(true))[0].max() < 0.4


def test_a_module_hidden_by_a_glint_follows_from_its_neighbours():
    true = np.array(
        [[[20 * i, 40 * j], [10, 0], [0, 20]] for i in (1, 2, 3) for j in (1, 2, 3)], float
    )
    table = np.zeros((200, 200))
    table[20:140, 10:70] = 1
    found = outlines._fill_grid(np.delete(true, 4, axis=0), np.zeros((200, 200)), table)
    np.testing.assert_allclose(found[8:], true[4:5])


def test_rendered_scenes_repeat_and_label_modules_of_the_size_asked_for():
    scene, again = (render(np.random.default_rng(3), 128, 16) for _ in range(2))
    assert np.array_equal(scene.image, again.image)
    assert scene.depth.max() == pytest.approx(8, abs=1.5)
    assert render(np.random.default_rng(3), 128, 16, empty=True).depth.max() < 0


def says(label):
    return lambda crops: [{"ok": 0.01, "Cell": 0.01, "Diode": 0.01, label: 0.98}] * len(crops)


def test_differences_are_in_kelvin_and_a_warm_module_needs_no_classifier():
    values, true = drawn(warm=(100, 100), hot=(220, 150))
    warm, hot = KDTree(true[:, 0]).query([(100, 100), (220, 150)])[1]
    crops = cut(Thermogram(values, "celsius"), true)
    verdicts = Examiner(None, says("ok"), ["ok"]).judge(crops)
    assert [i for i, verdict in enumerate(verdicts) if verdict.faulty] == [warm]
    assert (verdicts[warm].label, verdicts[warm].severity) == ("Offline-Module", 2)
    assert verdicts[warm].delta_k == pytest.approx(4, abs=0.2)
    [cell] = Examiner(None, says("Cell"), ["ok"]).judge([crops[hot]])
    assert cell.delta_k == pytest.approx(20, abs=1.5)
    counts = Examiner(None, says("ok"), ["ok"]).judge(cut(Thermogram(50 * values, "counts"), true))
    assert counts[warm].faulty and {verdict.delta_k for verdict in counts} == {None}


def test_a_faint_mark_on_every_module_is_no_fault_but_a_strong_one_is():
    values, true = drawn(hot=(220, 150))
    examiner = Examiner(None, says("Cell"), ["ok"])
    for kelvin, least, most in ((1.5, 1, len(true) / 4), (12, len(true), len(true))):
        marks = np.zeros_like(values)
        for x, y in np.rint(true[:, 0] + 0.6 * true[:, 2]).astype(int):
            marks[y - 2 : y + 3, x - 2 : x + 3] = kelvin
        verdicts = examiner.judge(cut(Thermogram(values + marks, "celsius"), true))
        assert least <= sum(verdict.faulty for verdict in verdicts) <= most
        assert verdicts[KDTree(true[:, 0]).query((220, 150))[1]].faulty


def crop(whole=0, third=0, cell=0, kelvin=0.1):
    excess = np.full((40, 24), 10.0 * whole)
    excess[:, :8] += 10 * third
    excess[20:24, 12:16] += 10 * cell
    return Crop(excess, 20, kelvin, kelvin and 40)


@pytest.mark.parametrize(
    ("label", "heat", "irradiance", "expected"),
    [
        ("Cell", {"cell": 8}, 1000, 1),
        ("Cell", {"cell": 8}, 700, 2),
        ("Cell", {"cell": 30}, 1000, 2),
        ("Cell", {"cell": 26}, 700, 2),  # 37 K, as an area.
        ("Hot-Spot", {"cell": 26}, 700, 3),  # 44 K, as a point.
        ("Diode", {"third": 1.5}, 1000, 2),
        ("Diode", {"third": 4}, 1000, 2),
        ("Diode", {"cell": 45}, 1000, 3),
        ("Cracking", {"cell": 3}, 1000, 3),
        ("Soiling", {"cell": 3}, 1000, 1),
        ("Cell", {"cell": 45, "kelvin": None}, 1000, 2),
    ],
)
def test_severity(label, heat, irradiance, expected):
    assert severity(label, crop(**heat), irradiance) == expected


def test_a_cool_module_is_no_finding_and_a_doubtful_one_is_looked_at_again():
    [cool] = Examiner(None, says("Diode"), ["ok"]).judge([crop(whole=-3)])
    assert not cool.faulty and not cool.look_again
    [doubtful] = Examiner(None, lambda _: [{"ok": 0.2, "Cell": 0.8}], ["ok"]).judge([crop(cell=5)])
    assert not doubtful.faulty and doubtful.look_again


def test_a_hot_cell_on_a_cool_module_is_reported_under_a_label_that_fits():
    [verdict] = Examiner(None, says("Diode"), ["ok"]).judge([crop(whole=-1, cell=9)])
    assert (verdict.faulty, verdict.label, verdict.delta_k) == (True, "Cell", pytest.approx(8))


def test_a_run_between_cool_modules_is_no_string_but_a_warm_one_is():
    lifts = np.zeros((3, 2, 24))
    lifts[:, 0, 5] = lifts[:, 0, 18] = -3
    lifts[:, 1, 6:18] = 1.5
    np.testing.assert_array_equal(warm_strings(lifts), lifts[0].clip(0))


@pytest.mark.parametrize(
    ("row", "string"),
    [
        pytest.param([0, 0, 0.1, 0, 0.1] + [2] * 6 + [0] * 5, range(5, 11), id="uneven neighbours"),
        pytest.param([2] * 5 + [np.nan] * 20, range(5), id="unmeasured modules"),
        pytest.param([-4] * 5 + [0] * 5 + [0.95] * 5, [], id="a staircase"),
        pytest.param([-2] + [0.1] * 12 + [-2], [], id="cool modules at both ends"),
    ],
)
def test_a_string_holds_only_the_modules_that_are_warm(row, string):
    [warmth] = warm_strings(np.array([[row]], float))
    assert np.flatnonzero(warmth).tolist() == list(string)


def test_a_strings_ends_are_exact_under_noise():
    random = np.random.default_rng(0)
    for _ in range(100):
        start, length = random.integers(4, 10), random.integers(5, 10)
        lifts = random.normal(0, 0.15, (3, 1, 24))
        lifts[..., start : start + length] += 2
        assert np.flatnonzero(warm_strings(lifts)).tolist() == list(range(start, start + length))


def test_a_grid_is_extended_along_its_table_and_stops_at_its_end():
    known = np.array([[[20 * i, 40], [10, 0], [0, 20]] for i in (1, 2, 3)], float)
    table = np.zeros((100, 320))
    table[20:60, 10:270] = 1
    found = outlines._fill_grid(known, 0.68 * table, table)  # No seam shows in the cores.
    np.testing.assert_allclose(np.sort(found[:, 0, 0]), range(20, 261, 20))


def test_a_pattern_is_named_by_its_shape_whatever_the_cause_is_called():
    patchy = crop(cell=6)
    patchy.excess[5:9, 3:7] = patchy.excess[30:34, 16:20] = 55
    shown = [pattern("Soiling", each) for each in (crop(cell=6), patchy, crop(whole=4))]
    assert shown == ["hot spot", "patchwork", "warm module"]
    assert pattern("Offline-Module", patchy) == "patchwork"


def test_only_a_module_that_looks_different_has_a_visible_mark():
    values, true = drawn(hot=(220, 150))
    visible = np.uint8(3 * values)[..., None].repeat(3, axis=2)
    marked, clean = true[KDTree(true[:, 0]).query([(220, 150), (100, 100)])[1]]
    assert (
        visible_mark(visible, marked, true) > MIN_VISIBLE_MARK > visible_mark(visible, clean, true)
    )


def test_panels_without_outlines_are_a_gap_of_their_size():
    layout = outlines.Outliner()(drawn(angle=0)[0])
    found, panels = layout.outlines, layout.panels
    assert not gaps(panels, found)
    hidden = np.abs(found[:, 0] - (160, 128)).max(axis=1) < 60
    area = gaps(panels, found[~hidden])
    assert capacity(area, found) == pytest.approx(hidden.sum(), rel=0.2)


def test_views_keep_a_fault_and_lose_a_glint():
    assert combine([crop(cell=9), crop(whole=30, cell=9), crop(cell=9)]).spot_excess == 90
    assert combine([crop(whole=30), crop()]).spot_excess == 0
    assert combine([crop(cell=9), crop(cell=4.5, kelvin=0.2)]).spot_excess * 0.15 == pytest.approx(
        9
    )


def test_a_sliver_off_a_module_drops_it_unless_it_is_faulty():
    found = np.array([[[20, 17], [10, 0], [0, 20]]], float)
    assert not is_whole(found, (64, 64))[0]
    cut_off = FrameModules(found, [crop(cell=3)], [])
    assert Examiner(None, says("ok"), ["ok"]).examine(cut_off, (64, 64)) == []
    [(corners, _)] = Examiner(None, says("Cell"), ["ok"]).examine(cut_off, (64, 64))
    assert corners.min() == 0


def test_the_command_ranks_faults_and_goes_on_past_a_bad_file(tmp_path, capsys):
    values, true = drawn(warm=(100, 100), hot=(220, 150))
    Image.fromarray(values).save(tmp_path / "a.tif")
    (tmp_path / "b.jpg").write_text("no picture")
    for _ in range(2):  # The second run must not take the first one's drawing for a frame.
        assert main(["modules", str(tmp_path), "--out", str(tmp_path), "--format", "json"]) == 1
        good, bad = json.loads(capsys.readouterr().out)
    assert "b.jpg" in bad["error"] and (tmp_path / "a.png").exists()
    hot, warm, *rest = good["modules"]
    assert list(hot) == [
        "corners",
        "label",
        "score",
        "faulty",
        "delta_k",
        "pattern",
        "look_again",
        "outlined",
    ]
    assert (hot["pattern"], warm["pattern"], good["uninspected"]) == ("hot spot", "warm module", 0)
    for module, place, kelvin in ((hot, (220, 150), 20), (warm, (100, 100), 4)):
        centre = true[KDTree(true[:, 0]).query(place)[1], 0]
        np.testing.assert_allclose(np.mean(module["corners"], axis=0), centre, atol=2)
        assert module["faulty"] and module["delta_k"] == pytest.approx(kelvin, rel=0.15)
    assert not any(module["faulty"] for module in rest)
    Image.new("L", (8, 8)).save(tmp_path / "a.png")
    assert main(["modules", str(tmp_path / "a.tif"), "--out", str(tmp_path)]) == 2
    assert "pvjax did not write it" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("number", "place"), [(4, (453, 284)), (257, (610, 208))])
def test_real_faults_rank_first(real_data, capsys, number, place):
    path = real_data / f"radiometric/DJI_XT2_plant_{number}_R.JPG"
    assert main(["modules", str(path), "--format", "json"]) == 0
    first, second, *_ = json.loads(capsys.readouterr().out)[0]["modules"]
    assert first["faulty"] and first["score"] > second["score"]
    assert cv2.pointPolygonTest(np.float32(first["corners"]), place, False) > 0
