"""Which legacy code page a text is in: the one in which its words are spelt like a language's.

A label file has a few short words to go by. charset-normalizer weighs whole texts, and misreads
about half of such files, GBK among them.
"""

import functools
import re
from collections.abc import Callable, Iterable, Mapping

LONGEST_WORD = 80
VOWEL = "[aeiouyáéíóúýěů]"
# Each language's letters beyond ASCII. Those that another code page swaps have their contexts.
WESTERN = (
    "[äöüß]",
    f"[åäöé]|(?<!{VOWEL})[æø](?![aeiou])",
    "[éâîôû]|ç(?=[aou])|è(?=[^aeiou]{1,2}u?e|s$)|ê(?=[tmlnvpq]|ch)|[àù]$|(?<=[aeou])[ëï]|œ(?=[ui])",
    f"(?<!{VOWEL})[àèéìòù]$|(?<=i)[òù]$",
    f"[áéíóúü]|(?<={VOWEL})ñ(?={VOWEL})",
    "[áéíóúâôç]|[ãõ](?=[eo])|(?<=[çhm])ã|ê(?=[nsm]|$)",
)
CARON_C = f"č(?={VOWEL})|^č|(?<={VOWEL})č(?=[nkt]|$)"
CENTRAL = (
    f"[łóśż]|ź(?![chst])|(?<![aeou])[ąę]|ń(?!{VOWEL})|(?<=[aeiouyąęś])ć",
    f"[áéíóúýäôšžťďľ]|(?<!{VOWEL})[ěů]|{CARON_C}|[řň](?={VOWEL})|(?<={VOWEL})[řň]",
    f"[šžđ]|{CARON_C}|ć(?={VOWEL})|(?<={VOWEL})ć",
    "[áéíóöőúüű]",
    "[ăâîşţ]",
)
TURKISH = ("[çğıöşüâîû]",)
SIGNS = re.compile(r"(?<![^\0-\x7f])([°±×µ§·©®½¿¡]|(?<=[\dm])[²³]|(?<=[\dNn])[ºª])(?![^\0-\x7f])")
PUNCTUATION = re.compile(r"[\xa0–—‘’“”„…€•™]|(?<!\w)«|»(?!\w)")
GBK_LETTERS = frozenset("áàéèêíìóòúùüΔμΩ")
COMMON_HANGUL = frozenset(
    "가각간갈감강같개객거건검것게격견결경계고곡곳공과관광교구국군굴권규균그극근금급기길김깨끗"
    "나난날남내너널년노녹농높누눈는늘능니다단달담당대더던데도독동되된될두드든들등디때또"
    "라락란람래량러레력련령로록료루룩류률르른를름리림립링마막만많말망매머먼메면명모목몰무문물"
    "미민및바박반받발방배백버번범법변별병보복본부북분불붙브블비빛사산살상새색생서석선설성세셀"
    "소속손수순쉬스습승시식신실심십싱아악안않알암압애액야약양어언얼업없었에여역연열염였영예오"
    "온올와완외요용우운울움원월위유육율으은을음응의이인일임입있잎자작잔장재저적전절점접정제져"
    "조족종주준중즈증지직진질짐집차착찰창처천철청체초촬최추축출충측층치침카커케코크클키타탈태"
    "택터테토통투트특티파판팟패편평포폴표품풍프플피필하학한할함합핫항해했행향험현형호홍화확환"
    "활황회효후훼흐흔흙희히랙듈똥늘뭇낙엽적설"
)


def readings(raw: bytes, dos: bool = False) -> dict[str, str]:
    """The text under each code page that fits: one, none, or several if that is ambiguous.

    `dos` asks for the code pages of a zip's file names in place of those of Windows' text files.
    """
    # No code page has a second byte below 0x30, so these pieces hold whole characters.
    pieces = b" ".join({p for p in re.split(rb"[\0-/:-?]+", raw) if not p.isascii()})

    def fitting(tests: Mapping[str, Callable[[str], bool]]) -> list[str]:
        texts = ((page, _decoded(pieces, page)) for page in tests)
        return [page for page, text in texts if text and tests[page](text)]

    western, central, turkish, cyrillic = (
        ("cp850", "cp852", "cp857", "cp866") if dos else ("cp1252", "cp1250", "cp1254", "cp1251")
    )
    latin = {western: _is_western, central: _in_one_of(CENTRAL), turkish: _in_one_of(TURKISH)}
    others = {"cp932": _is_japanese, "cp949": _is_korean, cyrillic: _is_cyrillic}
    pages = [] if fitting({"gb18030": _is_surely_chinese}) else fitting(latin)
    if not pages and fitting({"gb18030": _is_common_chinese}):
        # A word or two of Chinese often spells something in another code page by chance.
        letters = {page: set(_letters(pieces.decode(page))) for page in fitting(others)}
        pages = ["gb18030", *(p for p in letters if len(letters[p]) > (7 if p == cyrillic else 3))]
    pages = (
        pages
        or fitting(others | {"cp950": _is_big5, "cp1253": _is_greek})
        or fitting({"cp850": _is_western, "mac_roman": _is_western})
        or fitting({"gb18030": _is_chinese})
    )
    texts = {raw.decode(page): page for page in reversed(pages)}
    return {page: text for text, page in reversed(texts.items())}


def rival_of_gbk(raw: bytes, text: str) -> str | None:
    """A code page that fits too, if `text` is `raw` as GBK. With few words, one often does."""
    if text.isascii() or not _decoded(raw, "gb18030") or _decoded(raw, "utf-8"):
        return None
    if set(_letters(text)) != set(_letters(raw.decode("gb18030"))):
        return None
    tests = {"cp949": _is_hangul, "cp950": _is_big5}
    return next((p for p, fits in tests.items() if (x := _decoded(raw, p)) and fits(x)), None)


def _decoded(raw: bytes, page: str) -> str:
    try:
        return raw.decode(page)
    except UnicodeDecodeError:
        return ""


def _words(text: str) -> set[str]:
    """The words that are not plain ASCII. Any character that is no usual sign is part of a word."""
    plain = SIGNS.sub(" ", PUNCTUATION.sub(" ", text))
    return {word for word in re.split(r"[\0-@\[-`{-\x7f]+", plain) if not word.isascii()}


def _letters(text: str) -> list[str]:
    return [letter for letter in text if not letter.isascii()]


def _is_spelt(word: str, letters: str) -> bool:
    if len(word) > LONGEST_WORD:
        return False
    inner_capital = any(
        letter.isupper() and not letter.isascii() and not word.replace("ß", "").isupper()
        for letter in word[1:]
    )
    lower = word.replace("İ", "ı").lower()
    has_stem = re.search("[a-z]", lower) or lower in ("à", "é", "è")
    rest = re.sub(letters, "", lower)
    return bool(has_stem) and not inner_capital and rest.isascii()


def _is_western(text: str) -> bool:
    return all(any(_is_spelt(word, letters) for letters in WESTERN) for word in _words(text))


def _in_one_of(languages: Iterable[str]) -> Callable[[str], bool]:
    return lambda text: any(all(_is_spelt(w, x) for w in _words(text)) for x in languages)


def _has_alphabet(text: str, word: str) -> bool:
    """Whether each word is in one case or capitalised, and one at least has three letters."""
    words = _words(text.replace("№", " "))
    return 2 < max(map(len, words), default=0) <= LONGEST_WORD and all(
        (x.islower() or x.istitle() or x.isupper()) and re.fullmatch(word, x.lower()) for x in words
    )


def _is_cyrillic(text: str) -> bool:
    vowels = "аеёиоуыэюяіїє"
    never = f"[ьъ]|ы.|.*?([^{vowels}ьъ]{{6}}|[^{vowels}]й|[{vowels}гкх][ьъы])"
    return _has_alphabet(text, f"(?!{never})(?=.*[{vowels}]|.{{1,3}}$)[а-яёіїєґ]+")


def _is_greek(text: str) -> bool:
    """A word of more than one syllable has one accent."""
    return _has_alphabet(text, "(?!.*σ$|.*ς.)([α-ω]*[άέήίόύώ][α-ω]*|[α-ω]{1,3})")


@functools.cache
def _code(letter: str, page: str) -> int:
    return int.from_bytes(letter.encode(page, "ignore"))


def _is_chinese(text: str) -> bool:
    """Not if lone characters sit in Latin words: each is an accent and the letter after it."""
    runs = list(re.finditer(r"[^\0-\x7f]+", text))
    wedged = 0
    for run in (run for run in runs if len(run[0]) == 1 and run[0] not in GBK_LETTERS):
        sides = text[run.start() - 1 : run.start()], text[run.end() : run.end() + 1]
        if _is_first_level(run[0]):
            wedged += all(map(str.islower, sides))
        else:
            wedged += any(map(str.isalpha, sides))
    return 2 * wedged < len(runs) and not re.search("[\ue000-\uf8ff]", text)


def _is_first_level(letter: str) -> bool:
    """GB 2312's punctuation, full-width forms and 3,755 commonest characters."""
    lead = _code(letter, "gb2312") >> 8
    return 0xA1 <= lead <= 0xA3 or 0xB0 <= lead <= 0xD7 or letter in GBK_LETTERS


def _is_surely_chinese(text: str) -> bool:
    """Two accented capitals make a common character too, but then inside a Latin word."""
    is_inside = re.search(r"[A-Za-z][^\0-\x7f][A-Za-z]", text)
    return not is_inside and all(map(_is_first_level, set(_letters(text))))


def _is_common_chinese(text: str) -> bool:
    common = [
        _is_first_level(letter) if _code(letter, "gb2312") else _is_big5(letter)
        for letter in set(_letters(text))
    ]
    return _is_chinese(text) and sum(common) >= 0.75 * len(common)


def _is_big5(text: str) -> bool:
    """Punctuation and the 5,401 common characters."""
    codes = [_code(letter, "cp950") for letter in _letters(text)]
    return all(0xA140 <= code <= 0xA1FE or 0xA440 <= code <= 0xC67E for code in codes)


def _is_japanese(text: str) -> bool:
    """Punctuation, kana and first-level kanji."""
    codes = [_code(letter, "cp932") for letter in _letters(text)]
    is_kana_or_kanji = (0x8140 <= c <= 0x8396 or 0x889F <= c <= 0x9872 for c in codes)
    return all(is_kana_or_kanji) and bool(re.search(r"[^\0-\x7f]{2}", text))


def _is_hangul(text: str) -> bool:
    return all("가" <= letter <= "힣" for letter in _letters(text))


def _is_korean(text: str) -> bool:
    letters = set(_letters(text))
    return _is_hangul(text) and len(letters & COMMON_HANGUL) >= 0.8 * len(letters)
