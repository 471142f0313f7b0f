"""Flags, dates and labels that mail programs leave in a message's header."""

import re
from collections.abc import Iterable

from hashpost.transfer import dates
from hashpost.transfer.foldernames import to_text
from hashpost.transfer.labels import Labels
from hashpost.transfer.mail import ANSWERED, DELETED, DRAFT, FLAGGED, FORWARDED, SEEN, Date, keyword
from storage.mime.charsets import decode_words

MAX_VALUE = 16 << 10  # Of a field that is read here; the rest of it is passed over.

_BLANK_LINE = re.compile(rb"^\r?\n", re.MULTILINE)
_FIELD = re.compile(
    rb"^(date|received|status|x-status|x-keywords|x-imap|x-imapbase|x-gmail-labels|x-mozilla-(?:status2?|keys))"
    rb":([^\n]*+(?:\n[ \t][^\n]*+)*+)\n?",
    re.IGNORECASE | re.MULTILINE,
)
_X_STATUS = {"A": ANSWERED, "F": FLAGGED, "T": DRAFT, "D": DELETED}
_MOZILLA = {0x1: SEEN, 0x2: ANSWERED, 0x4: FLAGGED, 0x1000: FORWARDED}
_MOZILLA_EXPUNGED = 0x8
_MOZILLA_IMAP_DELETED = 0x200000
_MOZILLA_FIELDS = ("x-mozilla-status", "x-mozilla-status2", "x-mozilla-keys")

_LABEL = re.compile(r'\s*(?:"((?:[^"]|"")*+)"|([^,]++))')


def header_length(data: bytes) -> int:
    """Without the blank line."""
    blank = _BLANK_LINE.search(data)
    return blank.start() if blank else len(data)


class Marks:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._length = header_length(data)
        self._values: dict[str, str] = {}
        for field in _FIELD.finditer(data, 0, self._length):
            name = field[1].decode().lower()
            if name not in self._values:
                self._values[name] = " ".join(to_text(field[2][:MAX_VALUE]).split())

    @property
    def from_thunderbird(self) -> bool:
        return "x-mozilla-status" in self._values

    @property
    def is_leftover(self) -> bool:
        """Deleted in Thunderbird and not yet compacted away, or the folder data of UW IMAP and Dovecot."""
        internal = "x-imap" in self._values and b"FOLDER INTERNAL DATA" in self._data[: self._length]
        return internal or bool(self._bits("x-mozilla-status") & _MOZILLA_EXPUNGED)

    def date(self, recorded: Date | None = None, written: Date | None = None) -> Date | None:
        """The best of the header's dates and those given, as `dates.best` weighs them."""
        arrival = self._values.get("received", "").rpartition(";")[2]
        sent = self._values.get("date", "")
        return dates.best(dates.parse_date(sent), dates.parse_date(arrival), recorded, written)

    def flags(self) -> frozenset[str]:
        """Thunderbird's marks come first: it leaves those of other programs as they arrived."""
        if not self.from_thunderbird:
            return frozenset().union(*self._mbox_flags().values())
        bits = self._bits("x-mozilla-status")
        flags = {flag for bit, flag in _MOZILLA.items() if bits & bit}
        if self._bits("x-mozilla-status2") & _MOZILLA_IMAP_DELETED:
            flags.add(DELETED)
        return frozenset(flags | self._keywords("x-mozilla-keys"))

    def written_labels(self) -> list[str] | None:
        """Gmail's, or None if the message has no field for them."""
        text = self._values.get("x-gmail-labels")
        if text is None:
            return None
        text = decode_words(text.encode())
        labels = ((quoted.replace('""', '"') or bare).strip() for quoted, bare in _LABEL.findall(text))
        return [label for label in labels if label]

    def labels(self) -> tuple[list[str], frozenset[str]] | None:
        """The folders and flags that Gmail's labels stand for, going by this message alone."""
        written = self.written_labels()
        return None if written is None else Labels().read(written)

    def restated(self, flags: frozenset[str], declared: Iterable[str] = ()) -> tuple[bytes, int]:
        """The message with marks that say `flags`, and the number of lines added at its header's end.

        `declared` are the keywords of the whole mbox, which Dovecot wants to find in its first message.
        """
        keywords = frozenset(flag for flag in flags if flag[0] != "\\")
        letters = "".join(letter for letter, flag in _X_STATUS.items() if flag in flags)
        wanted = {
            "Status": (flags & {SEEN}, "RO" if SEEN in flags else ""),
            "X-Status": (flags.intersection(_X_STATUS.values()), letters),
            "X-Keywords": (keywords, " ".join(sorted(keywords))),
        }
        present = self._mbox_flags()
        changes = {name: text for name, (meant, text) in wanted.items() if meant != present[name]}
        if names := " ".join(declared):
            changes = {"X-IMAPbase": f"1 0000000000 {names}"} | changes
        stale = {name.lower() for name in changes}
        if self.from_thunderbird and (self.is_leftover or self.flags() != flags):
            stale.update(_MOZILLA_FIELDS)
        if not stale:
            return self._data, 0
        header = self._data[: self._length]
        header = _FIELD.sub(lambda field: b"" if field[1].decode().lower() in stale else field[0], header)
        ending = "\r\n" if header.endswith(b"\r\n") else "\n"
        lines = [f"{name}: {text}{ending}".encode() for name, text in changes.items() if text]
        return b"".join([header, *lines, memoryview(self._data)[self._length :]]), len(lines)

    def without_added(self, count: int) -> bytes:
        """Undo the additions of `restated`, unless another program has rewritten the header since."""
        start = self._length
        for _ in range(count):
            start = self._data.rfind(b"\n", 0, max(start - 1, 0)) + 1
            if not self._data.startswith((b"Status:", b"X-Status:", b"X-Keywords:", b"X-IMAPbase:"), start):
                return self._data
        return self._data[:start] + self._data[self._length :]

    def _mbox_flags(self) -> dict[str, frozenset[str]]:
        # Both field names have other uses, such as "Status: REJECTED", so only runs of flag letters count.
        status, extra = (self._values.get(name, "") for name in ("status", "x-status"))
        letters = "" if extra.strip("AFTDNRCU$ ") else extra
        return {
            "Status": frozenset([SEEN] if "R" in status and not status.strip("RODU ") else []),
            "X-Status": frozenset(flag for letter, flag in _X_STATUS.items() if letter in letters),
            "X-Keywords": self._keywords("x-keywords"),
        }

    def _keywords(self, name: str) -> frozenset[str]:
        return frozenset(keyword(word.strip(",") or word) for word in self._values.get(name, "").split())

    def _bits(self, name: str) -> int:
        text = self._values.get(name, "")
        return int(text, 16) if re.fullmatch("[0-9a-fA-F]{1,8}", text) else 0
