"""Maildir: one file a message, its flags in the file's name and its date in the file's time."""

import os
import re
import string
from collections.abc import Sequence
from pathlib import Path

from hashpost.transfer.mail import ANSWERED, DELETED, DRAFT, FLAGGED, FORWARDED, SEEN, Date
from hashpost.transfer.marks import keyword
from hashpost.transfer.vouchers import PATTERN, Issue

PARTS = ("cur", "new", "tmp")
KEYWORDS_FILE = "dovecot-keywords"  # Says what the lower-case letters stand for.

_LETTERS = {"D": DRAFT, "F": FLAGGED, "P": FORWARDED, "R": ANSWERED, "S": SEEN, "T": DELETED}
_INFO = re.compile(r"[:;!\uf022\uf03a]2,([A-Za-z]*)(?:,.*)?$")  # Windows allows no colon in a name.
_VOUCHER = re.compile(rf"\.hashpost-({PATTERN})")


def is_maildir(path: Path) -> bool:
    """Copies often lack the empty folders."""
    return (path / "cur").is_dir() or ((path / "new").is_dir() and (path / "tmp").is_dir())


def letters(path: Path) -> dict[str, str]:
    """What each letter in the names of this Maildir's files stands for."""
    meanings = dict(_LETTERS)
    if (path / KEYWORDS_FILE).is_file():
        with open(path / KEYWORDS_FILE, encoding="utf-8-sig", errors="replace") as file:
            for number, name in re.findall(r"^([0-9]{1,2}) (.+)$", file.read(1 << 16), re.MULTILINE):
                meanings[chr(ord("a") + int(number))] = keyword(name)
    return meanings


def flags(name: str, meanings: dict[str, str]) -> frozenset[str] | None:
    """None if the name has no place for flags."""
    info = _INFO.search(name)
    return frozenset(meanings[letter] for letter in info[1] if letter in meanings) if info else None


def voucher(name: str) -> str:
    return found[1] if (found := _VOUCHER.search(name)) else ""


class Writer:
    """Fills a new Maildir. Of `keywords`, the first 26 get a letter, and the rest are `left_out`."""

    def __init__(self, path: Path, keywords: Sequence[str], issue: Issue | None = None) -> None:
        self._path, self._issue = path, issue
        self._letters = _LETTERS | dict(zip(string.ascii_lowercase, keywords, strict=False))
        self.left_out = [word for word in keywords if word not in self._letters.values()]
        for part in PARTS:
            (path / part).mkdir(mode=0o700)
        if named := [word for letter, word in self._letters.items() if letter.islower()]:
            with open(path / KEYWORDS_FILE, "x", opener=owner_only) as file:
                file.writelines(f"{number} {word}\n" for number, word in enumerate(named))

    def add(self, unique: str, data: bytes, flags: frozenset[str], date: Date) -> None:
        issued = self._issue(data, flags) if self._issue else ""
        name = f"{max(date.seconds, 0)}.{unique}.hashpost{issued and '-'}{issued},S={len(data)}"
        info = "".join(letter for letter, flag in self._letters.items() if flag in flags)
        draft = self._path / "tmp" / name
        with open(draft, "xb", opener=owner_only) as file:
            file.write(data)
        os.utime(draft, (date.seconds, date.seconds))
        draft.rename(self._path / "cur" / f"{name}:2,{info}")


def owner_only(path: str, flags: int) -> int:
    """An opener for `open`."""
    return os.open(path, flags, 0o600)
