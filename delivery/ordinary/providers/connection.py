"""One IMAP connection to a provider. It blocks, and only `wake` and `close` may come from another thread."""

import hashlib
import imaplib
import re
import selectors
import socket
import ssl
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, ParamSpec, TypeVar

import msgspec
from twisted.internet.defer import Deferred

from delivery.ordinary import imap
from delivery.ordinary.providers.records import INBOX
from delivery.ordinary.servers import Secret, Server
from storage.backends.remote import batches, one_line
from storage.errors import HashpostError, NotFound, TooLarge, Unavailable
from storage.limits import MAX_MESSAGE
from storage.reactor import Reactor

P = ParamSpec("P")
T = TypeVar("T")

BLOCK = 4 << 20
SENT, TRASH = "Sent", "Trash"
_BATCH = 500
_NEWS = {"EXISTS", "BYE"}
_UID_SLICE = 50_000  # imaplib takes no line of more than a megabyte.
# For a server that does not mark its folders (RFC 6154), the usual names in order of preference.
_NAMES = {
    "Junk": (b"junk", b"spam", b"junk e-mail", b"junk email", b"junk mail", b"bulk", b"bulk mail"),
    SENT: (b"sent", b"sent items", b"sent messages", b"sent mail"),
    TRASH: (b"trash",),
}
_KEPT_FLAGS = {flag.lower().encode(): flag for flag in ("\\Seen", "\\Answered", "\\Flagged", "$Forwarded")}


class Withheld(HashpostError):
    """The server refuses one message or one command, and the connection is still good."""


class Listed(msgspec.Struct, frozen=True):
    uid: int
    size: int
    received: int
    zone: int
    flags: frozenset[str]
    head: bytes  # Its Message-ID and Subject fields.

    @property
    def mark(self) -> bytes:
        """Follows the message through a renumbering."""
        return hashlib.blake2b(b"".join(self.head.split()), digest_size=8).digest()


class Selected(msgspec.Struct, frozen=True):
    folder: bytes
    validity: int


def apart(reactor: Reactor, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> Deferred[T]:
    """In a thread of its own: an IDLE would tie up one of the shared pool's, and hold up the daemon's end."""
    result: Deferred[T] = Deferred()

    def finish(tell: Callable[[Any], None], outcome: object) -> None:
        if not result.called:  # Otherwise it was cancelled.
            tell(outcome)

    def run() -> None:
        try:
            reactor.callFromThread(finish, result.callback, work(*args, **kwargs))
        except Exception as error:
            reactor.callFromThread(finish, result.errback, error)

    threading.Thread(target=run, daemon=True, name="provider").start()
    return result


class Connection:
    def __init__(self, server: Server) -> None:
        self._server = server
        self._client: Any = None
        self._closed, self._busy = False, threading.RLock()
        self._woken, self._waker = socket.socketpair()
        self._waker.setblocking(False)

    @contextmanager
    def _talking(self) -> Iterator[Any]:
        host = self._server.host
        with self._busy:
            try:
                if self._closed:
                    raise imaplib.IMAP4.abort("the connection is closed")
                yield self._client
            except ssl.SSLCertVerificationError as error:
                raise imap.untrusted(host, error) from None
            except (OSError, imaplib.IMAP4.abort) as error:
                cause = getattr(error, "strerror", None) or one_line(error)
                raise Unavailable(f"cannot talk to {host}: {cause}") from None
            except imaplib.IMAP4.error as error:
                raise Withheld(f"{host} said: {one_line(error)}") from None
            except (ValueError, LookupError, TypeError):
                raise Unavailable(f"{host} gave an answer that is not IMAP") from None
            finally:
                if self._closed:
                    self._release()

    def open(self, secret: Secret) -> None:
        with self._talking():
            self._client = imap.connect(self._server, secret)

    def close(self) -> None:
        """Cuts short whatever runs, which then frees the sockets."""
        self._closed = True
        with suppress(OSError):
            if self._client:
                socket.socket.shutdown(self._client.socket(), socket.SHUT_RDWR)
        if self._busy.acquire(blocking=False):
            self._release()
            self._busy.release()

    def _release(self) -> None:
        self._woken.close()
        self._waker.close()
        with suppress(OSError):
            if self._client:
                self._client.shutdown()

    def find(self, role: str) -> bytes | None:
        if role == INBOX:
            return b"INBOX"
        with self._talking() as client:
            named = {}
            for attributes, delimiter, listed in client.list_folders():
                name = listed if isinstance(listed, bytes) else str(listed).encode()
                marks = {attribute.lower() for attribute in attributes}
                if marks & {b"\\noselect", b"\\nonexistent"}:
                    continue
                if b"\\" + role.lower().encode() in marks:
                    return name
                prefix = rb"(inbox|\[gmail\]|\[google mail\])" + re.escape(delimiter or b"/")
                named[re.sub(rb"\A" + prefix, b"", name.lower())] = name
            return next((named[usual] for usual in _NAMES[role] if usual in named), None)

    def select(self, role: str) -> Selected | None:
        """Anew for each look, which also shows a renumbering. None if there is no such folder."""
        with self._talking() as client:
            if (folder := self.find(role)) is None:
                return None
            try:
                status = client.select_folder(folder)
            except imaplib.IMAP4.readonly:
                status = client.select_folder(folder, readonly=True)
            self._count: int = status.get(b"EXISTS", 0)
            client._imap.untagged_responses.clear()
            return Selected(folder, int(status.get(b"UIDVALIDITY", 0)))

    def last(self, count: int) -> list[int]:
        """The highest UIDs, in order."""
        with self._talking() as client:
            return sorted(client.search(f"{max(self._count - count + 1, 1)}:*")) if self._count else []

    def uids_from(self, first: int) -> list[int]:
        with self._talking() as client:
            if not self._count:
                return []
            ends = [
                (at, min(at + _UID_SLICE - 1, self._count)) for at in range(1, self._count + 1, _UID_SLICE)
            ]
            found: list[int] = []
            for low, high in reversed(ends):
                # "n:*" names the highest UID even if that is below n.
                numbers = [f"{low}:{high}"] if len(ends) > 1 else []
                some = [uid for uid in client.search([*numbers, "UID", f"{first}:*"]) if uid >= first]
                found += some
                if len(some) <= high - low:
                    break
            return sorted(set(found))

    def with_subject(self, text: str) -> list[int]:
        with self._talking() as client:
            return sorted(client.search(["SUBJECT", text])) if self._count else []

    def describe(self, uids: Sequence[int]) -> dict[int, Listed]:
        """Those that are still there. One that the server refuses to describe has no size."""
        wanted = ["FLAGS", "INTERNALDATE", "RFC822.SIZE", "BODY.PEEK[HEADER.FIELDS (MESSAGE-ID SUBJECT)]"]
        found: dict[int, Listed] = {}
        for some in batches(uids, _BATCH):
            try:
                with self._talking() as client:
                    found |= {uid: _listed(uid, facts) for uid, facts in client.fetch(some, wanted).items()}
            except Withheld:
                if len(some) == 1:
                    found[some[0]] = _listed(some[0], {})
                else:
                    found |= self.describe(some[: len(some) // 2]) | self.describe(some[len(some) // 2 :])
        return found

    def download(self, listed: Listed) -> list[bytes]:
        """In blocks of `BLOCK` bytes. The original may be deleted, so any doubt about its end is settled."""
        _check_size(listed.size)
        with self._talking() as client:
            blocks, ended = _in_ranges(client, listed.uid) if listed.size >= BLOCK // 2 else ([], False)
            size = sum(map(len, blocks))
            # Exchange only estimates sizes, and an empty range may also mean that the message has just gone.
            if blocks and (size == listed.size or (ended and size > listed.size)):
                return blocks
            del blocks
            whole = _body(client.fetch([listed.uid], ["BODY.PEEK[]"]).get(listed.uid, {}))
            if not whole or len(whole) < size:
                if not client.search(["UID", listed.uid]):
                    raise NotFound("the message is no longer there")
                raise Withheld(f"{self._server.host} did not send it")
        _check_size(len(whole))
        return [whole[at : at + BLOCK] for at in range(0, len(whole), BLOCK)]

    def delete(self, uids: Sequence[int]) -> None:
        with self._talking() as client:
            # At Gmail a folder is a label, and only what is put in Trash leaves All Mail.
            trash = self.find(TRASH) if client.has_capability("X-GM-EXT-1") else None
            for some in batches(uids, _BATCH):
                if trash and (present := client.search(["UID", ",".join(map(str, some))])):
                    client.copy(present, trash)
                client.add_flags(some, [b"\\Deleted"], silent=True)
                if client.has_capability("UIDPLUS"):
                    client.uid_expunge(some)
            if not client.has_capability("UIDPLUS"):
                # RFC 4315, 2.1: what another client has only marked must stay.
                others = sorted(set(client.search("DELETED")) - set(uids))
                for some in batches(others, _BATCH):
                    client.remove_flags(some, [b"\\Deleted"], silent=True)
                client._command_and_check("expunge")
                for some in batches(others, _BATCH):
                    client.add_flags(some, [b"\\Deleted"], silent=True)

    @property
    def can_idle(self) -> bool:
        return bool(self._client.has_capability("IDLE"))

    def wake(self) -> None:
        """Ends the present `wait`, or the next."""
        with suppress(OSError):
            self._waker.send(b"!")

    def wait(self, seconds: float, idle: bool) -> None:
        """With `idle`, until the server has news at the latest (RFC 2177)."""
        with self._talking() as client, selectors.DefaultSelector() as selector:
            connection, deadline = client._imap, time.monotonic() + seconds
            selector.register(self._woken, selectors.EVENT_READ)
            selector.register(connection.sock, selectors.EVENT_READ)
            tag = self._start_idle(connection) if idle else None
            while not (
                tag and (connection.tagged_commands[tag] or _NEWS & connection.untagged_responses.keys())
            ):
                if not (tag and _has_unread(connection)):
                    ready = [key.fileobj for key, _ in selector.select(max(deadline - time.monotonic(), 0))]
                    if self._woken in ready:
                        self._woken.recv(4096)
                    if ready != [connection.sock] or not tag:
                        break
                connection._get_response()
            if tag:
                if not connection.tagged_commands[tag]:
                    connection.send(b"DONE\r\n")
                connection._command_complete("IDLE", tag)

    def _start_idle(self, connection: Any) -> Any:
        """The library's own fails if news comes before the go-ahead, and overlooks buffered news."""
        tag = connection._command("IDLE")
        while connection._get_response() is not None:
            if connection.tagged_commands[tag]:
                del connection.tagged_commands[tag]
                return None
        return tag


def _check_size(size: int) -> None:
    if size > MAX_MESSAGE:
        raise TooLarge(f"a message has at most {MAX_MESSAGE >> 20} MiB")


def _in_ranges(client: Any, uid: int) -> tuple[list[bytes], bool]:
    """What the server gives of a message, and whether an empty range ended it. A short one may be a cap."""
    blocks: list[bytes] = []
    size = 0
    while True:
        room = BLOCK - size % BLOCK
        try:
            facts = client.fetch([uid], [f"BODY.PEEK[]<{size}.{room}>"]).get(uid, {})
        except imaplib.IMAP4.abort:
            raise
        except imaplib.IMAP4.error:
            return blocks, False
        piece = facts.get(b"BODY[]<%d>" % size)  # Without its origin, it may be anything (RFC 3501, 7.4.2).
        if not piece or len(piece) > room:
            return blocks, piece == b""
        blocks.append(piece if room == BLOCK else blocks.pop() + piece)
        size += len(piece)
        _check_size(size)


def _has_unread(connection: Any) -> bool:
    """Whether imaplib or TLS holds bytes that the socket no longer shows."""
    if any(getattr(connection, "_readbuf", ())):  # From Python 3.14 on.
        return True
    file = connection._file if hasattr(connection, "_file") else connection.file
    connection.sock.setblocking(False)
    try:
        return bool(file.peek(1))
    except (BlockingIOError, ssl.SSLWantReadError):
        return False
    finally:
        connection.sock.settimeout(imap.TIMEOUT_SECONDS)


def _body(facts: dict[bytes, Any]) -> bytes | None:
    """Servers differ in how they spell the section back."""
    return next((v for key, v in facts.items() if key.startswith(b"BODY[") and isinstance(v, bytes)), None)


def _listed(uid: int, facts: dict[bytes, Any]) -> Listed:
    moment = facts.get(b"INTERNALDATE")
    offset = moment.utcoffset() if moment else None
    flags = (_KEPT_FLAGS.get(flag.lower()) for flag in facts.get(b"FLAGS", ()) if isinstance(flag, bytes))
    return Listed(
        uid,
        int(facts.get(b"RFC822.SIZE") or 0),
        int(moment.timestamp() if moment else time.time()),
        int(offset.total_seconds()) // 60 if offset else 0,
        frozenset(filter(None, flags)),
        _body(facts) or b"",
    )
