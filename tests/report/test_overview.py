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


def test_two_settings_are_a_heat_map_with_gaps_for_what_has_not_run(tallied):
    shares = {"up,depth=10": 50, "up,depth=2": 60, "down,depth=10": 70}
    axes, _ = overview(tallied(scores_of(shares))).figure.axes
    assert (ticks(axes.yaxis), ticks(axes.xaxis)) == (["up", "down"], ["2", "10"])
    assert axes.collections[0].get_array().round(6).tolist() == [[60, 50], [None, 70]]
    assert [frame.get_xy() for frame in axes.patches] == [(1, 1)]


def test_files_keep_names_as_text(tmp_path, tallied, recwarn):
    name = r"<i> $\x^$ 裂纹"
    write_page(tallied(scores_of({name: 60, "depth=1": 70})), epath.Path(tmp_path))
    assert name in ET.parse(tmp_path / "results-plot.svg").getroot().itertext()
    assert (tmp_path / "results-plot.pdf").read_bytes().startswith(b"%PDF")
    assert not [warning for warning in recwarn if warning.category is UserWarning]
