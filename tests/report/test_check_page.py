import base64
import io
import re

import numpy as np
from PIL import Image

from pvjax.cli import main


def pictures(page):
    found = re.findall(r"base64,([^\"]+)", page)
    return [np.asarray(Image.open(io.BytesIO(base64.b64decode(x))), int) for x in found]


def test_shapes_are_drawn_and_conflicting_copies_stand_together(tmp_path, capsys):
    (source := tmp_path / "set").mkdir()
    (source / "classes.txt").write_text("<b>hot</b>")
    for name, centre in (("a", 0.25), ("b", 0.75)):
        Image.new("L", (40, 20), 100).save(source / f"{name}.png")
        (source / f"{name}.txt").write_text(f"0 {centre} 0.5 0.3 0.5\n0 0.5 0.5 0 0")
    assert main(["data", "check", str(source), "--out", str(tmp_path / "out")]) == 0
    assert "2 skipped shapes" in capsys.readouterr().err
    page = (tmp_path / "out/index.html").read_text()
    assert "<b>hot" not in page and "&lt;b&gt;hot" in page and "a.txt, line 2" in page
    left, right = (
        x[100, [100, 300]] for x in pictures(page.partition("Conflicting duplicates")[2])
    )
    assert [(np.ptp(x, axis=1) > 30).tolist() for x in (left, right)] == [[1, 0], [0, 1]]


def test_each_class_is_shown_and_nothing_of_the_users_is_overwritten(stripes, tmp_path, capsys):
    command = ["data", "check", str(stripes), "--out"]
    assert main([*command, str(tmp_path)]) == main([*command, str(tmp_path)]) == 0
    page = (tmp_path / "index.html").read_text()
    assert re.findall("<h3>(.*)</h3>", page)[:3] == ["across", "down", "plain"]
    assert len(pictures(page)) >= 24
    (tmp_path / "index.html").write_text("mine")
    assert main([*command, str(tmp_path)]) == main([*command, str(stripes / "page")]) == 2
    assert (tmp_path / "index.html").read_text() == "mine" and not (stripes / "page").exists()
