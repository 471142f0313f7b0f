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
from imapclient.exceptions import IMAPClientError

from delivery.ordinary import imap
from delivery.ordinary.servers import Secret, Server
from hashpost.transfer import remote
from hashpost.transfer.foldernames import folder
from hashpost.transfer.mail import Date, Failure, Mail, Reading, check_size, keyword
from hashpost.transfer.remote import Folder, Listed, Wanted
from storage import trust
from storage.backends.remote import batches, one_line
from storage.errors import Invalid, LoginFailed, Unavailable
from storage.mime.summary import new_digest, summarise
from storage.replica.flags import SYSTEM

SURVEY = 500  # Messages a request.
DOWNLOAD_BYTES = 8 << 20

_SURVEYED = [
    "FLAGS",
    "INTERNALDATE",
    "RFC822.SIZE",
    "BODY.PEEK[HEADER.FIELDS (MESSAGE-ID DATE FROM TO SUBJECT)]",
]
_GMAIL_ID = "X-GM-MSGID"
_MAX_UID = (1 << 32) - 1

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


class RemoteAccount:
    """Logs in and surveys the folders when it is made. Without `download`, its mail has no bytes."""

    def __init__(
        self,
        address: Address,
        password: str | Secret,
        ca_file: Path | None,
        into: str,
        holds: Holds,
        download: bool = True,
    ) -> None:
        self.folders: list[str] = []
        self.total = 0
        self.ignored = 0
        self._host = address.host
        self._holds = holds
        self._into, self._downloads = into, download
        self._failures: list[Failure] = []
        self._plan: dict[Folder, list[Wanted]] = {}
        self._validities: dict[Folder, int] = {}
        with self._talking():
            authorities = b"\n".join(trust.authorities(ca_file)) if ca_file else b""
            server = Server(address.host, address.port, address.tls, address.user, authorities)
            self._client = imap.connect(server, Secret(password) if isinstance(password, str) else password)
            try:
                self._survey(address.folder)
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        with suppress(OSError):
            self._client.shutdown()

    def read(self) -> Reading:
        with self._talking():
            yield from self._failures
            for box, wanted in self._plan.items():
                if wanted and self._examine(box.theirs) != self._validities[box]:
                    raise Unavailable(f"{self._host} has renumbered a folder; run the import again")
                yield from self._read_folder(box, wanted)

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

    def _survey(self, only: str) -> None:
        self._lift_limit()
        held: dict[Folder, list[Listed]] = {}
        asked = f"{folder([only])}/" if only else ""
        for box in self._listed_folders():
            if not any(f"{name}/".startswith(asked) for name in (box.written, box.ours)):
                continue
            try:
                held[box] = self._survey_folder(box)
            except imaplib.IMAP4.abort:
                raise
            except (imaplib.IMAP4.error, UnicodeError) as error:
                self._failures.append(Failure(f"the folder {box.written}", one_line(error)))
        if only and not (held or self._failures):
            raise Invalid(f"{self._host} has no folder {only}")
        self._plan = remote.downloads(held)
        # A folder with mail is made by that mail, unless an earlier import has put all of it elsewhere.
        self.folders = [self._below(box.ours) for box in held if box.view is None and not held[box]]
        self.total = len(self._failures) + sum(map(len, self._plan.values()))

    def _below(self, name: str) -> str:
        return folder([self._into, name])

    def _lift_limit(self) -> None:
        """Yahoo has a MESSAGELIMIT (RFC 9738), and shows all of a folder only under UIDONLY (RFC 9586)."""
        client = self._client
        limits = (name.removeprefix(b"MESSAGELIMIT=") for name in client.capabilities())
        self._limit = next((int(limit) for limit in limits if limit.isdigit()), 0)
        self._uid_only = False
        if self._limit and client.has_capability("UIDONLY"):
            with suppress(IMAPClientError):
                self._uid_only = b"UIDONLY" in client.enable("UIDONLY")
            # imaplib knows no UIDFETCH, which differs from FETCH only in starting with the UID.
            note = client._imap._append_untagged
            client._imap._append_untagged = lambda kind, data: note(
                "FETCH" if kind == "UIDFETCH" else kind, data
            )

    def _listed_folders(self) -> list[Folder]:
        client = self._client
        own = client.namespace().personal if client.has_capability("NAMESPACE") else None
        listed = (
            (attributes, delimiter, name if isinstance(name, bytes) else str(name).encode())
            for attributes, delimiter, name in client.list_folders()
        )
        return remote.folders(listed, own[0][0] if own else b"")

    def _examine(self, name: bytes) -> int:
        status = self._client.select_folder(name, readonly=True)
        self._exists: int = status.get(b"EXISTS", 0)
        self._last_uid: int = status.get(b"UIDNEXT", _MAX_UID + 1) - 1
        return int(status.get(b"UIDVALIDITY", 0))

    def _survey_folder(self, box: Folder) -> list[Listed]:
        counted = (
            self._client.folder_status(box.theirs, ["MESSAGES"]).get(b"MESSAGES", 0) if self._limit else 0
        )
        self._validities[box] = self._examine(box.theirs)
        uids = self._uids_by_ranges() if self._limit else self._uids()
        self._check_whole(box, len(uids), max(counted, self._exists))
        items = _SURVEYED + [_GMAIL_ID] * self._client.has_capability("X-GM-EXT-1")
        found = []
        for some in batches(uids, min(SURVEY, self._limit or SURVEY)):
            surveyed = self._fetch(some, items)
            for uid in some:
                if b"RFC822.SIZE" in surveyed.get(uid, {}):
                    found.append(_listed(uid, surveyed[uid]))
                else:
                    reason = "the server no longer has it, or cannot read it"
                    self._failures.append(Failure(f"{box.written}, UID {uid}", reason))
        return found

    def _check_whole(self, box: Folder, shown: int, counted: int) -> None:
        """A server that hides older mail may not even count it. Then only a round number gives it away."""
        capped = (
            self._limit and not self._uid_only and 0 < shown < self._last_uid and shown % self._limit == 0
        )
        if shown < counted or capped:
            how_many = (
                f"only {shown} of its {counted}" if shown < counted else f"exactly {shown}, a limit, of its"
            )
            reason = (
                f"the server shows {how_many} messages; move some to another folder there, and import again"
            )
            self._failures.append(Failure(f"the rest of the folder {box.written}", reason))

    def _uids(self) -> list[int]:
        # In slices, since imaplib takes no line of more than a megabyte.
        step, last = 50_000, self._exists
        slices = (f"{first}:{min(first + step - 1, last)}" for first in range(1, last + 1, step))
        return sorted({uid for numbers in slices for uid in self._client.search(numbers)})

    def _uids_by_ranges(self) -> list[int]:
        """A search may be cut short at either end, or be refused as too large."""
        found: set[int] = set()
        ranges = [(1, self._last_uid)] if self._exists else []
        while ranges:
            low, high = ranges.pop()
            try:
                uids = self._client.search(f"UID {low}:{high}") if low <= high else []
            except imaplib.IMAP4.abort:
                raise
            except imaplib.IMAP4.error as error:
                if high - low < self._limit or "LIMIT" not in str(error).upper():
                    raise
                ranges += [(low, (low + high) // 2), ((low + high) // 2 + 1, high)]
                continue
            if uids := [uid for uid in uids if low <= uid <= high]:
                found.update(uids)
                ranges += [(low, min(uids) - 1), (max(uids) + 1, high)]
        return sorted(found)

    def _read_folder(self, box: Folder, plan: list[Wanted]) -> Reading:
        wanted: dict[int, Mail] = {}
        size = 0
        for one in plan:
            message, origin = one.message, f"{box.written}, UID {one.message.uid}"
            homes = [home for home in one.homes if not self._is_held(home, message)]
            if not homes:
                yield None
                continue
            try:
                check_size(message.size or 1)  # An estimate may be 0.
            except Invalid as error:
                yield Failure(origin, str(error))
                continue
            wanted[message.uid] = Mail(
                origin,
                tuple(self._below(home.ours) for home in homes),
                b"",
                one.flags,
                message.date,
                former_folders=tuple(self._below(home.written) for home in homes),
                claimed_size=message.size if message.message_id else None,
            )
            size += message.size
            if size >= DOWNLOAD_BYTES or len(wanted) >= min(SURVEY, self._limit or SURVEY):
                yield from self._download(wanted)
                wanted, size = {}, 0
        yield from self._download(wanted)

    def _is_held(self, home: Folder, message: Listed) -> bool:
        names = map(self._below, dict.fromkeys([home.ours, home.written]))
        return any(
            self._holds(name, message.date.seconds, message.size, message.message_id) for name in names
        )

    def _download(self, wanted: dict[int, Mail]) -> Iterator[Mail | Failure]:
        if not self._downloads:
            yield from wanted.values()
            return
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


def _listed(uid: int, facts: dict[bytes, Any]) -> Listed:
    date, size, header = _date(facts.get(b"INTERNALDATE")), facts[b"RFC822.SIZE"], _body(facts) or b""
    own_id = facts.get(_GMAIL_ID.encode())
    likeness = (
        str(own_id).encode() if own_id else new_digest(b"%d %d %s" % (date.seconds, size, header)).digest()
    )
    flags = _flags(tuple(facts.get(b"FLAGS", ())))
    return Listed(uid, flags, date, size, summarise(header).message_id, likeness, certain=bool(own_id))


def _body(facts: dict[bytes, Any]) -> bytes | None:
    """Servers differ in how they spell the section back."""
    return next((v for key, v in facts.items() if key.startswith(b"BODY[") and isinstance(v, bytes)), None)


def _date(moment: datetime | None) -> Date:
    moment = moment or datetime.now().astimezone()
    offset = moment.utcoffset()
    return Date(int(moment.timestamp()), int(offset.total_seconds()) // 60 if offset else 0)


def _flags(theirs: tuple[bytes | int, ...]) -> frozenset[str]:
    names = (flag.decode(errors="replace") if isinstance(flag, bytes) else str(flag) for flag in theirs)
    flags = (SYSTEM.get(name.lower()) if name.startswith("\\") else keyword(name) for name in names)
    return frozenset(filter(None, flags))
