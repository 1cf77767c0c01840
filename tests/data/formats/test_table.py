import csv
import io
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pvjax.data.annotations import Row
from pvjax.data.formats.labels import read_labels
from pvjax.errors import InputError

ROWS = [Row("图/a 1.jpg", "热斑"), Row("图/b.jpg", "Hot Spot")]
FORMS = {
    "plain": "path,label\n图/a 1.jpg,热斑\n图/b.jpg,Hot Spot\n",
    "windows": "File Name;Class\r\n图\\a 1.jpg;热斑\r\n\r\n;\r\n图\\b.jpg; Hot  Spot \r\n",
    "title": "sep=;\nMay, 3\n\nnote;类别;文件名\nx;热斑;图/a 1.jpg\n# done\n;Hot Spot;图/b.jpg",
    "joined": "path,label\n图/a 1.jpg,热斑\npath,label\n图/b.jpg,Hot Spot\n",
    "no header": "图/a 1.jpg\t热斑\n图/b.jpg\tHot Spot\n",
    "label first": "热斑,图/a 1.jpg\nHot Spot,图/b.jpg\n",
    "thermal": json.dumps(
        {i: {"image_filepath": r.path, "anomaly_class": r.label} for i, r in enumerate(ROWS)}
    ),
    "mapping": json.dumps({r.path.replace("/", "\\"): r.label for r in ROWS}, ensure_ascii=False),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "gbk"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(form, encoding):
    assert read_labels(FORMS[form].encode(encoding), "labels") == ROWS


words = st.text("ab热é,;\"'|#0 ", min_size=1).map(lambda s: " ".join(s.split())).filter(bool)
tables = st.lists(
    st.builds(Row, words.map("{}.jpg".format), words, st.just("")), min_size=1, max_size=5
)


@given(tables, st.sampled_from(",;\t|"), st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]))
def test_what_a_csv_writer_wrote_is_read_back(rows, delimiter, quoting):
    file = io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, quoting=quoting)
    writer.writerows([("label", "note", "path"), *((r.label, "two\nlines", r.path) for r in rows)])
    assert read_labels(file.getvalue().encode(), "labels.csv") == rows


@given(tables)
def test_a_json_list_is_read_back(rows):
    assert read_labels(json.dumps([r._asdict() for r in rows]).encode(), "x.json") == rows


@given(
    st.one_of(st.binary(), st.text('path,label\n"{}[]:;1.jpg').map(str.encode)),
    st.sampled_from([b"", b"path,label\n", b'{"a":']),
    st.sampled_from(["x.csv", "x.json"]),
)
def test_any_bytes_give_rows_or_an_error_with_the_name(raw, start, name):
    try:
        assert read_labels(start + raw, name)
    except InputError as error:
        assert name in str(error)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n", "is empty"),
        ("path,label\n", "lists no images"),
        ("picture,kind\na.jpg,x\n", "no columns named 'path' and 'label'"),
        ('path,label\na.jpg,"x\nb.jpg,y\n', "line 2: a quote is never closed"),
        ("path,label\na.jpg,x\nb.jpg,dust, light\n", "line 3: too many cells"),
        ("path,label\n\n,x\n", "line 3: the path is missing"),
        ('{"0": {"image_filepath": "a.jpg"}}', "entry '0' needs"),
        ('{"0": {"path": "a.jpg", "label": ["x", "y"]}}', "one path or label"),
        ('{"0": ', "not valid JSON"),
        ("PK\3\4", "workbook"),
    ],
)
def test_a_fault_is_named(text, message):
    with pytest.raises(InputError, match=message):
        read_labels(text.encode(), "labels")
