"""Guessing the Windows code page of text that is not UTF-8.

Label files and tables hold a few foreign words at most, too few for detectors that go by a language's statistics.
The guess here is the code page in which most of the foreign letters are everyday ones.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import permutations

WESTERN = "cp1252"
_FOREIGN = re.compile(r"[^\x00-\x7f]")
_UNDECODED = re.compile("[\udc80-\udcff]")
_LATIN = "[À-ÖØ-öø-ž]"
_SIGNS = r"(?<![^\0-\x7f])[à°µ€£\xd7±²³©®«»\xa0\u2013-\u2026](?![^\0-\x7f])"
_ACCENTS = re.compile(rf"(?<=[A-Za-z]){_LATIN}{{1,3}}|{_LATIN}{{1,3}}(?=[a-z])|{_SIGNS}")
_CYRILLIC = r"[\u0401\u0410-\u042f]?[\u0430-\u044f\u0451]{2,}|[\u0410-\u042f]{2,}|\u2116"
_CYRILLIC_WORDS = re.compile(rf"(?<![^\W\d_])(?:{_CYRILLIC})(?![^\W\d_])")
# The first bytes of each East Asian code page's punctuation and everyday characters, and their lowest second byte.
_EVERYDAY = {
    "cp949": ({0xA1, 0xA3, *range(0xB0, 0xC9)}, 0xA1),
    "gb18030": ({0xA1, 0xA3, *range(0xB0, 0xD8)}, 0xA1),
    "cp932": (set(range(0x81, 0x99)), 0x40),
    "cp950": (set(range(0xA1, 0xC7)), 0x40),
}
_PAGES = (WESTERN, "cp1251", "cp1250", *_EVERYDAY)
"""The first wins a tie."""


def _decoded(data: bytes, page: str) -> str:
    if page != WESTERN:
        return data.decode(page)
    # Whatever is valid UTF-8 stays so, as in a file that two programs have edited.
    text = data.decode("utf-8", "surrogateescape")
    return _UNDECODED.sub(lambda match: bytes([ord(match[0]) - 0xDC00]).decode(WESTERN, "replace"), text)


def _plausibility(text: str, page: str) -> float:
    foreign = _FOREIGN.findall(text)
    if page in _EVERYDAY:
        firsts, lowest = _EVERYDAY[page]
        codes = [letter.encode(page) for letter in foreign]
        return sum(len(code) == 2 and code[0] in firsts and code[1] >= lowest for code in codes) / len(foreign)
    return sum(map(len, (_CYRILLIC_WORDS if page == "cp1251" else _ACCENTS).findall(text))) / len(foreign)


def decode_legacy(data: bytes) -> tuple[str, str]:
    """The text and its code page. A wrong guess can spoil ASCII too: a character's second byte may be a backslash."""
    mostly_utf8 = data.decode("utf-8", "surrogateescape")
    if len(_FOREIGN.findall(mostly_utf8)) > 3 * len(_UNDECODED.findall(mostly_utf8)):
        return _decoded(data, WESTERN), WESTERN
    readings = {}
    for page in _PAGES:
        with suppress(UnicodeError):
            text = _decoded(data, page)
            readings[text, page] = _plausibility(text, page)
    return max(readings, key=readings.__getitem__)


def other_readings(text: str) -> Iterator[str]:
    """What a name would be if its code page was guessed wrongly."""
    for guessed, true in () if text.isascii() else permutations((*_PAGES, "cp1253", "cp1254", "cp437"), 2):
        with suppress(UnicodeError):
            yield text.encode(guessed).decode(true)
