import pytest

from pvjax.data.formats import syntax
from pvjax.errors import InputError
from pvjax.storage.files import decode_text

PLAIN = {
    "cp1252": "Zellbrüche|Cellule cassée|Fissuré|Poussière|daño|Ölfleck|größer|degradação|støv|"
    "umidità|ÜBERHITZT|hot > 20 °C|bird’s nest – dry|Zellbrüche, Fissuré, daño|Trübung|Schäden|"
    "« Fissuré »|1 m²|DEGRADAÇÃO|snö|Düse|Grün",
    "gbk": "热斑|裂纹|鸟粪|隐裂|灰|交|"
    "Zellbrüche|ΔT|EL内|好|正常|瑕疵|遮挡|二极管故障|EL图像|A级|a类|熱斑|裂紋|"
    "积灰（轻）|20℃|热斑hot|破损|污渍|蜗牛纹|断栅|黑芯|鑫|阴影|脏|草|无|有|坏|板|龟裂|PID衰减",
    "cp1250": "znečištění|zabrudzony moduł|pęknięcie|střecha|törött cső|crăpătură|oštećenje",
    "cp1251": "трещина|пыль|Пыль|Горячая точка|снег|тень",
    "cp1253": "σκόνη|ρωγμή",
    "cp1254": "gölgelenmiş çatlağı",
    "cp932": "ひび割れ|汚れ|ホットスポット|破損",
    "cp950": "正常 裂紋 灰塵",
    "cp850": "Zellbrüche|Fissuré",
    "mac_roman": "Zellbrüche",
}


def table(word):
    return "path;label\n" + "".join(f"{i}.png;{(word, 'ok')[i % 2]}\n" for i in range(4))


@pytest.mark.parametrize("page", PLAIN)
def test_a_word_or_two_show_their_code_page(page):
    for text in map(table, PLAIN[page].split("|")):
        assert decode_text(text.replace("\n", "\r\n").encode(page), "a.csv") == text


@pytest.mark.parametrize(
    ("word", "page"),
    [
        ("fenêtre", "cp1252"),
        ("kırık", "cp1254"),
        ("정상 균열", "cp949"),
        ("ЗАГРЯЗНЁННЫЙ", "koi8-r"),
    ],
)
def test_an_ambiguous_or_unknown_code_page_is_refused(word, page):
    with pytest.raises(InputError, match=r"a\.csv, line 2 .*encoding.*UTF-8"):
        decode_text(table(word).encode(page), "a.csv")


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


def test_one_endless_word_is_no_language():
    with pytest.raises(InputError, match="cannot be told"):
        decode_text(b"a" + b"\xc3\xa9" * 100_000 + b"\xc3", "a")


def test_gbk_that_could_be_korean_is_read_with_a_warning(capsys, monkeypatch):
    monkeypatch.setattr(syntax, "_doubted", set())
    assert syntax.text_of("遮挡".encode("gbk"), "a") == "遮挡" and not capsys.readouterr().err
    assert syntax.text_of("热斑".encode("gbk"), "b") == "热斑"
    assert "b is read as GBK, but could be cp949" in capsys.readouterr().err


def test_a_stray_zero_is_no_utf16():
    with pytest.raises(InputError, match="a, line 2 holds a zero byte"):
        decode_text(b"path,label\n1.png,x\0y\n", "a")


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
def test_one_stray_byte_in_utf8_is_found(mark):
    with pytest.raises(InputError, match="a, line 3 is not"):
        decode_text(mark + "a\nZellbrüche\n".encode() + "Zellbrüche".encode("cp1252"), "a")
