"""Text as a reader sees it, who cannot tell look-alike characters apart or notice a slip of one letter."""

import re
import unicodedata
from functools import lru_cache

# Cyrillic, Greek, Armenian, Cherokee and odd Latin letters that pass for plain ones (as in Unicode TS 39).
_ALIKE = {
    "a": "аАαΑɑᎪ",
    "b": "вВьЬΒᏴ",
    "c": "сСϲϹᏟ",
    "d": "ԁᎠ",
    "e": "еЕΕεᎬ",
    "f": "Ϝ",
    "g": "ɡԍԌցᏀ",
    "h": "һҺнНΗհᎻ",
    "i": "іІιΙıɩӏӀᎥ",
    "j": "јЈϳͿȷᎫ",
    "k": "кКκΚᏦ",
    "l": "ǀᏞ",
    "m": "мМΜᎷ",
    "n": "ηΝոп",
    "o": "оОοΟσօՕ",
    "p": "рРρΡᏢ",
    "q": "ԛԚզ",
    "r": "гᎡ",
    "s": "ѕЅՏᏚ",
    "t": "тТτΤᎢ",
    "u": "υսՍ",
    "v": "νѵѴᏙ",
    "w": "ԝԜωᎳ",
    "x": "хХχΧ",
    "y": "уУүҮγΥᎩ",
    "z": "ΖᏃ",
    ".": "。｡·",
    "": "\u115f\u1160\u3164\uffa0\u2800",  # Letters and signs that show nothing.
}
_PLAIN = {char: plain for plain, chars in _ALIKE.items() for char in chars}
_VARIANT = re.compile(r"LATIN (?:\w+ LETTER|LETTER SMALL CAPITAL) ([A-Z])(?: WITH .+)?")
_BACKWARDS = re.compile("\u202e([^\u202c]*+)")
_STROKES = str.maketrans("i1|0", "lllo")
_WORD = re.compile(r"[^\W_]+")


@lru_cache(4096)
def _seen(char: str) -> str:
    if char in _PLAIN:
        return _PLAIN[char]
    if (parts := unicodedata.normalize("NFKD", char)) != char:
        return "".join(map(_seen, parts))
    if unicodedata.category(char) in ("Mn", "Me"):
        return ""
    variant = _VARIANT.fullmatch(unicodedata.name(char, ""))
    return (variant[1] if variant else char).casefold()


def seen(text: str) -> str:
    """In lower case and in plain letters, without accents and without what does not show."""
    if text.isascii() and text.isprintable():
        return text.lower()
    return "".join(map(_seen, shown(text)))


def shown(text: str) -> str:
    """In the order in which it is read, and without characters that could hide or reverse other text."""
    text = " ".join(_BACKWARDS.sub(lambda run: run[1][::-1], text).split())
    return "".join(filter(str.isprintable, text))


def words(name: str) -> list[str]:
    """Those of a person's name. In many fonts I is l, and rn is m."""
    return _WORD.findall(seen(name).translate(_STROKES).replace("rn", "m"))


def is_same(name: str, other: str) -> bool:
    return "".join(words(name)) == "".join(words(other)) != ""


def passes_for(name: str, known: str) -> bool:
    """One word in common is chance. All of several, in any order and with more beside them, is not."""
    wanted = set(words(known))
    return is_same(name, known) or (len(wanted) > 1 and wanted <= set(words(name)))


def slips(typed: str, meant: str) -> int:
    """How many characters are lost, added, wrong or swapped. Any number above 2 counts as 3."""
    if abs(len(typed) - len(meant)) > 2:
        return 3
    rows = [list(range(len(meant) + 1))]
    for i, char in enumerate(typed, 1):
        row = [i]
        for j, other in enumerate(meant, 1):
            row.append(min(rows[-1][j] + 1, row[-1] + 1, rows[-1][j - 1] + (char != other)))
            if i > 1 and j > 1 and char == meant[j - 2] and typed[i - 2] == other:
                row[-1] = min(row[-1], rows[-2][j - 2] + 1)
        rows.append(row)
    return min(rows[-1][-1], 3)
