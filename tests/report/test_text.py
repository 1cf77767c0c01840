import csv
import html
import io
import re

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from pvjax.report.text import csv_text, latex, markdown, one_line

names = st.text("ab1 _*`[]()<>|&~$#\\!-+.={}%^;\n裂", min_size=1).map(str.strip).filter(bool)


def parsed(text):
    return list(csv.reader(io.StringIO(text, newline="")))


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", " =a", "\ta", "\ra", "＝1", "-1+2"])
def test_formulas_are_defused_in_cells_and_headers(name):
    assert parsed(csv_text([{name: name}])) == [[f"'{name}"], [f"'{name}"]]


@given(st.floats() | st.integers() | st.sampled_from(["-0.5", "+3", 'a,"b"\r\nc', "裂纹", "a=b"]))
def test_numbers_and_plain_text_are_untouched(value):
    assert parsed(csv_text([{"x": value}])) == [["x"], [str(value)]]


def test_rows_may_have_different_keys():
    rows = [{"a": 1, "b": None}, {"c": 2}]
    assert parsed(csv_text(rows)) == [["a", "b", "c"], ["1", "", ""], ["", "", "2"]]
    assert csv_text([]) == ""


@given(names)
@example("1. _a_ ~~b~~ a\\|b &amp; <i>")
@example("- - -")
@example("-1")
def test_markdown_shows_a_name_as_it_is(name):
    render = MarkdownIt().enable(["table", "strikethrough"]).render
    expected = html.escape(one_line(name), quote=False)
    assert render(markdown(name)) == f"<p>{expected}</p>\n"
    assert f"<td>{expected}</td>" in render(f"| x |\n| --- |\n| {markdown(name)} |")


@given(names)
def test_latex_leaves_no_active_character(name):
    rest = re.sub(r"\\text[a-z]+\{\}|\\[&%$#_{}]|\{[\[\]*]?\}", " ", latex(name))
    assert not re.search(r"[\\&%$#_{}~^<>|\[*\n]|--", rest)


def test_latex_by_hand():
    assert latex(r"[a]_b 5% ± \x") == r"{[}a{]}\_b 5\% $\pm$ \textbackslash{}x"
