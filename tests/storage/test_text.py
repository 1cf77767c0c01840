"""Text files in the encodings that people's tools write."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pvjax.errors import InputError
from pvjax.storage import text as text_module
from pvjax.storage.text import decode_text

CLASSES = {
    "cp1252": ["Zellbrüche", "Verschmutzung", "Trübung"],
    "gbk": ["热斑", "裂纹", "遮挡", "正常"],
    "cp1250": ["znečištění", "střecha", "prasklý článek"],
    "cp1251": ["трещина", "пыль", "Горячая точка"],
    "cp1253": ["σκόνη", "ρωγμή"],
    "cp932": ["ひび割れ", "汚れ", "ホットスポット"],
    "cp949": ["정상", "균열", "오염"],
    "cp950": ["正常", "裂紋", "灰塵"],
}


@pytest.fixture(autouse=True)
def nothing_announced(monkeypatch):
    monkeypatch.setattr(text_module, "_announced", set())


def table(classes):
    return "path;label\n" + "".join(f"{i}.png;{classes[i % len(classes)]}\n" for i in range(12))


@pytest.mark.parametrize("code_page", CLASSES)
def test_a_label_table_in_a_code_page_is_read_and_one_line_says_how(code_page, capsys):
    text = table(CLASSES[code_page])
    for name in ("a.csv", "b.csv"):
        assert decode_text(text.replace("\n", "\r\n").encode(code_page), name) == text
    [line] = capsys.readouterr().err.splitlines()
    assert "a.csv is not UTF-8, and is read as " in line and CLASSES[code_page][0] in line


def test_a_guess_that_may_be_wrong_shows_what_was_read(capsys):
    """chardet 7.7 takes these two Turkish words for cp1252, in which ş reads as þ."""
    found = decode_text(table(["gölgelenmiş", "çatlağı"]).encode("cp1254"), "a.csv")
    assert repr(found.splitlines()[1]) in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_is_read_without_a_warning(encoding, capsys):
    text = table(["热斑", "Trübung"])
    assert decode_text(text.encode(encoding), "a") == text
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("head", "word", "page"),
    [
        ('<?xml version="1.0" encoding="EUC-KR"?>', "균열", "cp949"),
        ("<?xml version='1.0' encoding='windows-1250'?>", "fenętre", "cp1250"),
        ('<?xml version="1.0" encoding="KOI8-R"?>', "пыль", "koi8-r"),
        ('<?xml version="1.0" encoding="GB2312"?>', "熱斑", "gbk"),
        ('<?xml version="1.0" encoding="utf-8"?>', "热斑", "gbk"),
        ('<?xml version="1.0" encoding="GBK"?>', "热斑", "utf-8"),
        ('<?xml version="1.0" encoding="rot13"?>', "Fissuré", "cp1252"),
        ("# -*- coding: cp1254 -*-", "kırık", "cp1254"),
    ],
)
def test_a_declaration_is_obeyed_unless_it_is_false(head, word, page):
    assert decode_text(f"{head}\n{word}".encode(page), "a") == f"{head}\n{word}"


def test_gbk_lines_that_happen_to_be_valid_utf8_do_not_decide():
    text = "图/a.jpg,热斑\n图/b.jpg,ok\n图/c.jpg,ok\n"
    assert decode_text(text.encode("gbk"), "a") == text


def test_a_stray_zero_is_not_taken_for_utf16():
    with pytest.raises(InputError, match="a, line 2 holds a zero byte"):
        decode_text(b"path,label\n1.png,x\0y\n", "a")


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
def test_one_stray_byte_in_utf8_is_found(mark):
    with pytest.raises(InputError, match="a, line 3 is not valid UTF-8"):
        decode_text(mark + "a\nZellbrüche\n".encode() + "Zellbrüche".encode("cp1252"), "a")


@given(st.binary(max_size=40))
def test_any_bytes_give_text_or_a_message(raw):
    try:
        assert "\r" not in decode_text(raw, "a")
    except InputError as error:
        assert str(error).endswith("Save the file as UTF-8.")
