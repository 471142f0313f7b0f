"""Mail in another IMAP account, which is only read."""

import imaplib
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import msgspec

from delivery.ordinary import imap
from delivery.ordinary.servers import Secret, Server
from hashpost.transfer.foldernames import folder, from_utf7
from hashpost.transfer.mail import ANSWERED, DELETED, DRAFT, FLAGGED, SEEN, Date, Failure, Mail, check_size
from hashpost.transfer.marks import keyword
from storage import trust
from storage.backends.remote import batches, one_line
from storage.errors import Invalid, LoginFailed, Unavailable
from storage.mime.summary import summarise

SURVEY = 500  # Messages a request.
DOWNLOAD_BYTES = 8 << 20

_SYSTEM = {flag.lower(): flag for flag in (ANSWERED, DELETED, DRAFT, FLAGGED, SEEN)}
_SURVEYED = ["FLAGS", "INTERNALDATE", "RFC822.SIZE", "BODY.PEEK[HEADER.FIELDS (MESSAGE-ID)]"]

# Whether a folder holds a message of this date, size and Message-ID already.
Holds = Callable[[str, int, int, str], bool]


class Address(msgspec.Struct, frozen=True):
    host: str
    port: int
    tls: bool  # From the first byte.
    user: str
    folder: str  # With those below it; empty for all.

    @classmethod
    def parse(cls, url: str) -> "Address":
        """As in RFC 5092, though the user's own "@" need not be escaped."""
        try:
            parts = urlsplit(url)
            tls = parts.scheme == "imaps"
            port = parts.port or (993 if tls else 143)
        except ValueError:
            raise Invalid("the URL's host or port is malformed") from None
        if parts.password is not None:
            raise Invalid("leave the password out of the URL; it is asked for")
        if not (parts.hostname and parts.username):
            raise Invalid("name the user and the server, as in imaps://me@imap.example.org")
        return cls(parts.hostname, port, tls, unquote(parts.username), unquote(parts.path).strip("/"))


class _Folder(msgspec.Struct, frozen=True):
    theirs: bytes
    ours: str
    validity: int
    uids: list[int]


class RemoteAccount:
    """Logs in and surveys the folders when it is made."""

    def __init__(
        self, address: Address, password: str | Secret, ca_file: Path | None, into: str, holds: Holds
    ) -> None:
        self.folders: list[str] = []
        self.total = 0
        self.ignored = 0
        self._host = address.host
        self._holds = holds
        self._found: list[_Folder | Failure] = []
        with self._talking():
            authorities = b"\n".join(trust.authorities(ca_file)) if ca_file else b""
            server = Server(address.host, address.port, address.tls, address.user, authorities)
            self._client = imap.connect(server, Secret(password) if isinstance(password, str) else password)
            try:
                self._survey(address.folder, into)
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        with suppress(OSError):
            self._client.shutdown()

    def read(self) -> Iterator[Mail | Failure | None]:
        with self._talking():
            for found in self._found:
                if isinstance(found, Failure):
                    yield found
                    continue
                if self._examine(found.theirs) != found.validity:
                    raise Unavailable(f"{self._host} has renumbered a folder; run the import again")
                for uids in batches(found.uids, SURVEY):
                    yield from self._read_some(found.ours, uids)

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except LoginFailed as error:
            raise Invalid(str(error)) from error
        except ssl.SSLCertVerificationError as error:
            raise imap.untrusted(self._host, error) from error
        except (OSError, imaplib.IMAP4.error, ValueError) as error:
            raise Unavailable(f"cannot import from {self._host}: {one_line(error)}") from error

    def _survey(self, only: str, into: str) -> None:
        for attributes, delimiter, listed in self._client.list_folders():
            if {b"\\noselect", b"\\nonexistent"} & {attribute.lower() for attribute in attributes}:
                continue
            theirs = listed if isinstance(listed, bytes) else str(listed).encode()
            levels = theirs.split(delimiter) if delimiter else [theirs]
            name = folder(from_utf7(level.decode(errors="replace")) for level in levels)
            if only and not f"{name}/".startswith(f"{folder([only])}/"):
                continue
            try:
                validity, uids = self._examine(theirs), self._uids()
            except imaplib.IMAP4.abort:
                raise
            except (imaplib.IMAP4.error, UnicodeError) as error:
                self._found.append(Failure(f"the folder {name}", one_line(error)))
                self.total += 1
            else:
                self.folders.append(folder([into, name]))
                self._found.append(_Folder(theirs, self.folders[-1], validity, uids))
                self.total += len(uids)
        if only and not self._found:
            raise Invalid(f"{self._host} has no folder {only}")

    def _examine(self, name: bytes) -> int:
        status = self._client.select_folder(name, readonly=True)
        self._exists: int = status.get(b"EXISTS", 0)
        return int(status.get(b"UIDVALIDITY", 0))

    def _uids(self) -> list[int]:
        # In slices, since imaplib takes no line of more than a megabyte.
        step, last = 50_000, self._exists
        slices = (f"{first}:{min(first + step - 1, last)}" for first in range(1, last + 1, step))
        return sorted({uid for numbers in slices for uid in self._client.search(numbers)})

    def _read_some(self, name: str, uids: list[int]) -> Iterator[Mail | Failure | None]:
        surveyed = self._fetch(uids, _SURVEYED)
        wanted: dict[int, Mail] = {}
        size = 0
        for uid in uids:
            origin, facts = f"{name}, UID {uid}", surveyed.get(uid, {})
            if b"RFC822.SIZE" not in facts:
                yield Failure(origin, "the server no longer has it, or cannot read it")
                continue
            date, header = _date(facts.get(b"INTERNALDATE")), _body(facts) or b""
            if self._holds(name, date.seconds, facts[b"RFC822.SIZE"], summarise(header).message_id):
                yield None
                continue
            try:
                check_size(facts[b"RFC822.SIZE"])
            except Invalid as error:
                yield Failure(origin, str(error))
                continue
            wanted[uid] = Mail(origin, (name,), b"", _flags(facts.get(b"FLAGS", ())), date)
            size += facts[b"RFC822.SIZE"]
            if size >= DOWNLOAD_BYTES:
                yield from self._download(wanted)
                wanted, size = {}, 0
        yield from self._download(wanted)

    def _download(self, wanted: dict[int, Mail]) -> Iterator[Mail | Failure]:
        fetched = self._fetch(list(wanted), ["BODY.PEEK[]"])
        for uid, mail in wanted.items():
            if data := _body(fetched.pop(uid, {})):
                yield msgspec.structs.replace(mail, data=data)
            else:
                yield Failure(mail.origin, "the server did not send it")

    def _fetch(self, uids: list[int], items: list[str]) -> dict[int, dict[bytes, Any]]:
        """A message that the server refuses is left out, and does not take the others with it."""
        try:
            return dict(self._client.fetch(uids, items))
        except imaplib.IMAP4.abort:
            raise
        except imaplib.IMAP4.error:
            if len(uids) == 1:
                return {}
            return self._fetch(uids[: len(uids) // 2], items) | self._fetch(uids[len(uids) // 2 :], items)


def _body(facts: dict[bytes, Any]) -> bytes | None:
    """Servers differ in how they spell the section back."""
    return next((v for key, v in facts.items() if key.startswith(b"BODY[") and isinstance(v, bytes)), None)


def _date(moment: datetime | None) -> Date:
    moment = moment or datetime.now().astimezone()
    offset = moment.utcoffset()
    return Date(int(moment.timestamp()), int(offset.total_seconds()) // 60 if offset else 0)


def _flags(theirs: tuple[bytes | int, ...]) -> frozenset[str]:
    names = (flag.decode(errors="replace") if isinstance(flag, bytes) else str(flag) for flag in theirs)
    flags = (_SYSTEM.get(name.lower()) if name.startswith("\\") else keyword(name) for name in names)
    return frozenset(filter(None, flags))
