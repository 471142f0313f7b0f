"""Gmail's labels as folders and flags."""

import re
import unicodedata
from collections import Counter

from hashpost.transfer.languages import MEANINGS, ROWS
from hashpost.transfer.mail import DRAFT, FLAGGED, IMPORTANT, INBOX, SEEN, keyword

_FOLDERS = {"inbox": INBOX, "sent": "Sent", "drafts": "Drafts", "spam": "Junk", "trash": "Trash"}
_FLAGS = {"starred": FLAGGED, "important": IMPORTANT, "drafts": DRAFT}
_STATES = frozenset(MEANINGS[:5])  # Almost every message has one of these.
_OPENING = re.compile(r"(\w+)[ :：]")


def _key(label: str) -> str:
    return unicodedata.normalize("NFKC", label).casefold().replace("’", "'").strip()


_WORDS = {
    language: {
        _key(word): meaning
        for meaning, words in zip(MEANINGS, row.split(";"), strict=True)
        for word in words.split("|")
    }
    for language, row in ROWS.items()
}


def _meaning(label: str, language: str) -> str | None:
    """Gmail reserves the English names in every language. getmail writes them after a backslash."""
    key = _key(label).lstrip("\\")
    opening = _OPENING.match(key)
    for words in (_WORDS[language], _WORDS["English"]):
        if opening and words.get(opening[1]) == "category":
            return "category"
        if words.get(key, "category") != "category":
            return words[key]
    return None


class Labels:
    """Reads the labels of one file. What is Gmail's word in one language can be a user's label in another."""

    def __init__(self) -> None:
        self._votes: Counter[str] = Counter()
        self._unknown = 0

    @property
    def in_unknown_language(self) -> bool:
        return self._unknown > self._votes.total()

    def _language(self, labels: list[str]) -> str:
        keys = [_key(label) for label in labels]

        def fit(language: str) -> tuple[int, int, int]:
            known = [_WORDS[language][key] for key in keys if key in _WORDS[language]]
            return 0 if _STATES.isdisjoint(known) else len(known), self._votes[language], len(known)

        language = max(_WORDS, key=fit)
        if fit(language)[0]:
            self._votes[language] += 1
        elif labels:
            self._unknown += 1
        return language

    def read(self, labels: list[str]) -> tuple[list[str], frozenset[str]]:
        language = self._language(labels)
        meanings = [_meaning(label, language) for label in labels]
        folders, flags = [], set() if "unread" in meanings else {SEEN}
        for label, meaning in zip(labels, meanings, strict=True):
            if meaning == "category" or label.startswith("IMAP_"):
                flags.add(keyword(label.removeprefix("IMAP_") or label))
            elif meaning is None or meaning in _FOLDERS:
                folders.append(_FOLDERS.get(meaning or "", label))
            if meaning in _FLAGS:
                flags.add(_FLAGS[meaning])
        # Gmail keeps the other labels of such mail, and shows it under none of them.
        thrown_out = [_FOLDERS[meaning] for meaning in ("trash", "spam") if meaning in meanings]
        return thrown_out[:1] or folders or ["Archive"], frozenset(flags)
