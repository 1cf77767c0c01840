import xml.etree.ElementTree as ET

import numpy as np
import pytest
from etils import epath

from pvjax.report.plots.overview import overview
from pvjax.report.write import write_page


def scores_of(shares):
    return {name: [np.arange(100) < share] * 2 for name, share in shares.items()}


def ticks(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def test_variants_are_drawn_with_their_intervals_and_changes(tallied):
    results = tallied(scores_of({"a": 60, "b": 80}))
    left, right = overview(results).figure.axes
    assert ticks(left.yaxis) == ["a", "b"]
    statistics = results.statistics
    for axes, estimate in (
        (left, statistics.figures["b"]["top1"]),
        (right, statistics.differences[0].change),
    ):
        (bar,) = axes.collections[-1].get_segments()
        assert bar == pytest.approx(np.array([[100 * end, 1] for end in estimate.interval]))


@pytest.mark.parametrize(("values", "scale"), [("3 1 2", "linear"), ("0.1 1e-05 0.001", "log")])
def test_a_numeric_grid_is_a_curve_in_the_numbers_order(tallied, values, scale):
    names = [f"rising,rate={value}" for value in values.split()]
    (axes,) = overview(tallied(scores_of(dict(zip(names, [70, 50, 60], strict=True))))).figure.axes
    assert (axes.get_xlabel(), axes.get_xscale()) == ("rate", scale)
    assert axes.lines[0].get_ydata() == pytest.approx([50, 60, 70])


def test_two_numeric_settings_are_a_heat_map_with_gaps_for_what_has_not_run(tallied):
    shares = {"width=8,depth=10": 50, "width=8,depth=2": 60, "width=16,depth=10": 70}
    axes, _ = overview(tallied(scores_of(shares))).figure.axes
    assert (ticks(axes.yaxis), ticks(axes.xaxis)) == (["8", "16"], ["2", "10"])
    assert axes.collections[0].get_array().round(6).tolist() == [[60, 50], [None, 70]]
    assert [frame.get_xy() for frame in axes.patches] == [(1, 1)]


def test_variants_along_a_number_are_lines_in_the_bands_of_their_intervals(tallied):
    shares = {"up,depth=10": 50, "up,depth=2": 60, "down,depth=10": 70}
    results = tallied(scores_of(shares))
    (axes,) = overview(results).figure.axes
    up, down, reference = axes.lines
    assert up.get_xydata() == pytest.approx(np.array([[2, 60], [10, 50]]))
    assert down.get_xydata() == pytest.approx(np.array([[10, 70]]))
    assert reference.get_ydata() == pytest.approx([50, 50])
    band = axes.collections[0].get_paths()[0].vertices
    at_two = band[band[:, 0] == 2, 1]
    interval = results.statistics.figures["up,depth=2"]["top1"].interval
    assert (at_two.min() / 100, at_two.max() / 100) == pytest.approx(interval)


def test_learning_curves_stand_at_the_true_sizes_and_pair_each_point(tallied):
    shares = {"a,max_train=50": 40, "a,max_train=9999": 70, "b,max_train=50": 55}
    results = tallied(scores_of(shares | {"b,max_train=9999": 72}), reference="a")
    for trial in results.trials:
        trial.data.split_sizes["train"] = min(800, int(trial.name.partition("=")[2]))
    left, right = overview(results).figure.axes
    assert (left.get_xlabel(), ticks(left.xaxis)) == ("Training images", ["50", "800"])
    assert right.lines[0].get_xydata() == pytest.approx(np.array([[50, 15], [800, 2]]))


def test_files_keep_names_as_text(tmp_path, tallied, recwarn):
    name = r"<i> $\x^$ 裂纹"
    write_page(tallied(scores_of({name: 60, "depth=1": 70})), epath.Path(tmp_path))
    assert name in ET.parse(tmp_path / "results-plot.svg").getroot().itertext()
    assert (tmp_path / "results-plot.pdf").read_bytes().startswith(b"%PDF")
    assert not [warning for warning in recwarn if warning.category is UserWarning]
