"""Which legacy code page a table is in, where its bytes do not say.

A table often has only two or three words that are not ASCII, which is too few for detectors that count letters. Each
code page lays out its common characters in blocks of their own, so a few characters are enough to tell which reading
is likeliest. The shares below are rough figures for names and short words.
"""

import math
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

_WORD = re.compile(rb"[A-Za-z]?(?:[\x80-\xff][\x40-\x7e]?)+[A-Za-z]?")  # with the letters on either side
_RARE = 0.005 / 15_000  # the probability of any one character outside a page's common blocks
_PLAIN_FINALS = ("", "\u11a8", "\u11ab", "\u11af", "\u11b7", "\u11b8", "\u11ba", "\u11bc")  # of Korean syllables
_RARE_JAMO = set("\u1101\u1104\u1108\u110a\u110d\u1164\u116b\u1170")  # tense consonants, and three diphthongs


class Reading(NamedTuple):
    """One way to decode a file."""

    encoding: str
    log_posterior: float


def readings(data: bytes) -> list[Reading]:
    """The code pages in which all of ``data`` is valid, the likeliest first. Windows-1252 is always among them."""
    words = list(dict.fromkeys(_WORD.findall(data)))[:200]
    found = []
    for encoding, (prior, probability) in _CODE_PAGES.items():
        try:
            data.decode(encoding, "replace" if encoding == "cp1252" else "strict")
        except UnicodeError:
            continue
        texts = [f" {word.decode(encoding, 'replace')} " for word in words]
        probabilities = [
            probability(*around)
            for text in texts
            for around in zip(text, text[1:], text[2:], strict=False)
            if not around[1].isascii()
        ]
        found.append(Reading(encoding, math.log(prior) + sum(map(math.log, probabilities))))
    return sorted(found, key=lambda reading: -reading.log_posterior)


def _in_blocks(encoding: str, *blocks: tuple[int, int, float]) -> Callable[[str, str, str], float]:
    """Each block is its first and last leading byte, and the probability of each of its characters."""

    def probability(_before: str, character: str, _after: str) -> float:
        code = character.encode(encoding, "replace")
        is_extension = encoding == "gb18030" and code[-1] < 0xA1
        probabilities = [each for first, last, each in blocks if first <= code[0] <= last]
        return probabilities[0] if probabilities and len(code) == 2 and not is_extension else _RARE

    return probability


def _korean(_before: str, character: str, _after: str) -> float:
    lead, *trail = character.encode("cp949", "replace")
    if not (0xB0 <= lead <= 0xC8 and trail[0] >= 0xA1):
        return _RARE
    jamo = unicodedata.normalize("NFD", character)
    return 0.97 / 1100 if jamo[2:] in _PLAIN_FINALS and _RARE_JAMO.isdisjoint(jamo) else 0.02 / 1250


def _cyrillic(before: str, character: str, after: str) -> float:
    if character not in "ёЁіїєІЇЄ" and not "А" <= character <= "я":
        return 0.01 / 20 if character in "°№«»–—" else _RARE**0.5
    if any(other.isascii() and other.isalpha() for other in (before, after)):
        return 0.002 / 66
    if before.islower():
        return (0.998 if character.islower() else 0.002) / 33
    return (0.6 if character.islower() else 0.4) / 33


def _western(before: str, character: str, _after: str) -> float:
    if character.isalpha() and character >= "À":
        probability = 0.8 / 60
    elif character in "°–—’“”€×µ\xa0":
        probability = 0.15 / 10
    else:
        probability = 0.05 / 55
    return probability if before.isascii() else 0.05 * probability


#: With each one's prior probability, and the probability of a character between two others.
_CODE_PAGES = {
    "gb18030": (
        0.35,
        _in_blocks("gb18030", (0xB0, 0xD7, 0.97 / 3755), (0xD8, 0xF7, 0.015 / 3008), (0xA1, 0xA3, 0.01 / 280)),
    ),
    "cp1252": (0.35, _western),
    "cp1251": (0.1, _cyrillic),
    "cp932": (0.1, _in_blocks("cp932", (0x82, 0x83, 0.45 / 280), (0x88, 0x98, 0.5 / 2965), (0x81, 0x81, 0.04 / 150))),
    "cp949": (0.1, _korean),
}
