"""Accounts that a post office holds. It serves an account's objects only to those who know a password."""

import hashlib
import threading
import time
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import msgspec
from argon2.low_level import Type, hash_secret_raw

from storage.backends import hostedwire as wire
from storage.backends import remote
from storage.backends.base import Backend, Store, Usage
from storage.backends.http import Answer, RemoteServer
from storage.backends.kinds import HostedSettings
from storage.backends.longpoll import Keys, LongPoll
from storage.backends.remote import Transient, batches, check_rows, one_line, retrying, row_batches
from storage.errors import (
    AlreadyExists,
    HashpostError,
    Invalid,
    LoginFailed,
    NeedsRepair,
    NotFound,
    TooLarge,
    Unavailable,
)

# Part of the protocol, so that an office can neither lower it nor be asked whether an account exists.
LOGIN_KIB, LOGIN_PASSES, LOGIN_LANES = 64 << 10, 3, 4
MAX_LOGINS = 8
# The office limits wrong logins, so a device with an old password must not use up the others' attempts.
REFUSED_SECONDS = 300

_one_at_a_time = threading.Lock()  # A burst of logins must not take 64 MiB each.


class _UnknownRequest(Unavailable):
    """The office is of an earlier release. A missing object is no error, but an answer of nil."""


_REFUSALS: dict[str, type[HashpostError]] = {
    "not-found": _UnknownRequest,
    "already-exists": AlreadyExists,
    "too-large": TooLarge,
    "forbidden": Invalid,
    "invalid": Invalid,
}


class _Discovery(msgspec.Struct):
    url: str


class _Problem(msgspec.Struct):
    error: str
    text: str
    standing: str = ""


_REMEDIES = {
    "suspended": "Ask its operator to end that. Your mail is kept, and changes wait here till then.",
    "removed": "The mail on this device can still be read. Ask its operator to restore the account. Or change"
    " `store` in the settings, restart the daemon, and run `hashpost store reseed ACCOUNT`.",
}


def login_hash(domain: str, space: str, secret: str) -> bytes:
    """Its salt is none of the key box's, so it opens nothing; and it is of no use at another office."""
    salt = hashlib.blake2b(f"{domain} {space}".encode(), digest_size=32, person=b"hashpost login 1").digest()
    text = unicodedata.normalize("NFC", secret).encode(errors="surrogatepass")
    with _one_at_a_time:
        return hash_secret_raw(text, salt, LOGIN_PASSES, LOGIN_KIB, LOGIN_LANES, 32, Type.ID)


class HostedStore(Store):
    """`url` stands in for discovery."""

    def __init__(self, settings: HostedSettings, url: str | None) -> None:
        self.domain = settings.ascii_domain
        self.token = settings.token
        self.place = f"the post office {self.domain}"
        parts = urlsplit(url or f"https://{self.domain}")
        if parts.scheme != "https" and not remote.is_loopback(parts.hostname):
            raise Invalid(f"{self.place} needs an https:// URL, since it is not on this machine")
        self._given = self._url = url and url.rstrip("/")
        self._server = RemoteServer(parts.geturl(), self.place, settings.ca_file)

    def space(self, name: str) -> Backend:
        return HostedSpace(self, remote.checked(name))

    def remember(self, fingerprint: str, space: str) -> None:
        """A public index of addresses would give away the hashes of account names."""

    def recall(self, fingerprint: str) -> str | None:
        return None

    def close(self) -> None:
        self._server.close()

    def ask(self, space: str, login: bytes, request: wire.Request, reply: Any, seconds: float) -> Any:
        body = msgspec.msgpack.encode(request)
        headers = {"Content-Type": wire.CONTENT_TYPE, wire.LOGIN_HEADER: f"{space} {login.hex()}"}

        def attempt() -> Any:
            base = self._url = self._url or self._discover()
            try:
                answer = self._server.request(
                    "POST", base + wire.path(type(request)), headers, body, seconds=seconds, limit=64 << 20
                )
                if answer.status != 200:
                    raise self._refusal(answer)
                return msgspec.msgpack.decode(answer.body, type=reply)
            except (ValueError, RecursionError):
                self._url = self._given
                raise Unavailable(f"{self.place} gave a malformed answer") from None
            except Unavailable:
                self._url = self._given  # It may have moved.
                raise

        return retrying(attempt)

    def _discover(self) -> str:
        url = f"https://{self.domain}{wire.WELL_KNOWN}"
        answer = self._server.request("GET", url, {}, b"", seconds=remote.READ_SECONDS, limit=4096)
        with suppress(ValueError, RecursionError):
            found = msgspec.json.decode(answer.body, type=_Discovery)
            if answer.status == 200 and urlsplit(found.url).scheme == "https":
                return found.url.rstrip("/")
        raise Unavailable(f"{self.domain} names no HTTPS post office at {wire.WELL_KNOWN}")

    def _refusal(self, answer: Answer) -> HashpostError:
        """Only the office's own word is final. What a proxy says in its place never is."""
        kind = Transient if answer.status in (502, 503, 504) else Unavailable
        try:
            problem = msgspec.json.decode(answer.body, type=_Problem)
        except (ValueError, RecursionError):
            return kind(f"{self.place} answered with HTTP status {answer.status}")
        if problem.error == "login-failed":
            return LoginFailed()
        text = f"{self.place} says: {one_line(problem.text)}"
        if problem.error == "throttled" and problem.standing in _REMEDIES:
            return NeedsRepair(text, _REMEDIES[problem.standing])
        return _REFUSALS.get(problem.error, kind)(text)


class HostedSpace(Backend):
    def __init__(self, store: HostedStore, name: str) -> None:
        self._store = store
        self._name = name
        self._polls: dict[str, LongPoll] = {}
        self._lock = threading.Lock()
        # Every password that was used here, the latest first, and until when each is taken as refused.
        # The one in use may be removed while another stays good.
        self._logins: dict[bytes, float] = {}
        self._granted: dict[str, bytes] = {}

    def enrol(self, secret: str) -> None:
        login = self._hash(secret)
        self._store.ask(self._name, login, wire.Enrol(self._store.token), None, remote.WRITE_SECONDS)
        self._keep(login, first=True)

    def sign_in(self, secret: str) -> None:
        login = self._hash(secret)
        try:
            self._store.ask(self._name, login, wire.SignIn(), None, remote.READ_SECONDS)
        except Unavailable:
            self._keep(login, first=False)  # The local key box may take it, and sync will need it.
            raise
        self._keep(login, first=True)

    def grant(self, slot: str, secret: str) -> None:
        login = self._hash(secret)
        self._ask(wire.Grant(slot, login))
        self._granted[slot] = f"{self._store.domain} {wire.verifier(login)}".encode()
        self._keep(login, first=False)

    def revoke(self, slot: str) -> None:
        # The office revokes a slot when its row is deleted, and that may have been our own login.
        with suppress(LoginFailed):
            self._ask(wire.Revoke(slot))

    def evict(self, secret: str) -> None:
        self._store.ask(self._name, self._hash(secret), wire.Evict(), None, remote.WRITE_SECONDS)

    def granted(self, slot: str) -> bytes | None:
        return self._granted.get(slot)

    def keep_logins(
        self, own: str, slots: Mapping[str, bytes | None], spare: Sequence[str]
    ) -> list[str] | None:
        here = f"{self._store.domain} ".encode()  # The account may have been moved from another office.
        verifiers = {
            slot: made[len(here) :].decode() for slot, made in slots.items() if made and made.startswith(here)
        }
        unknown = [slot for slot in slots if slot not in verifiers and slot != own]
        codes = [slot for slot in unknown if slot.startswith("recovery:")]
        groups = [[slot] for slot in unknown if slot not in codes] + [[*codes, *spare]] * bool(codes)
        try:
            left = set(self._ask(wire.Keep(own, verifiers, groups), list[str]))
        except _UnknownRequest:
            return None
        return [group[0] for group in (*groups, *([slot] for slot in verifiers)) if left.isdisjoint(group)]

    def usage(self) -> Usage | None:
        try:
            usage: Usage = self._ask(wire.Measure(), Usage, remote.READ_SECONDS)
        except _UnknownRequest:
            return None
        if min(usage.used, usage.limit) < 0:
            raise Unavailable(f"{self._store.place} gave a malformed answer")
        return usage

    def put_blob(self, name: str, data: bytes) -> None:
        if len(data) > wire.MAX_BLOB:
            raise TooLarge(f"a hosted blob may hold at most {wire.MAX_BLOB} bytes")
        self._ask(wire.PutBlob(name, data))

    def get_blob(self, name: str, start: int = 0, length: int | None = None) -> bytes:
        data: bytes | None = self._ask(wire.GetBlob(name, start, length), bytes | None)
        if data is None:
            raise NotFound(f"the store has no {name}")
        return data

    def list_blobs(self, prefix: str) -> dict[str, int]:
        sizes: dict[str, int] = self._ask(wire.ListBlobs(prefix), dict[str, int])
        return {
            n: size for n, size in sizes.items() if n.startswith(prefix) and remote.is_name(n, nested=True)
        }

    def delete_blobs(self, names: Collection[str]) -> None:
        for batch in batches(names, wire.MAX_NAMES):
            self._ask(wire.DeleteBlobs(batch))

    def put_rows(self, partition: str, rows: Mapping[str, bytes]) -> None:
        check_rows(rows)
        for batch in row_batches(rows, wire.MAX_NAMES, wire.ROW_BYTES):
            self._ask(wire.PutRows(partition, batch))

    def get_rows(self, partition: str, keys: Collection[str]) -> dict[str, bytes]:
        found: dict[str, bytes] = {}
        left = list(keys)
        while left:
            asked = left[: wire.MAX_NAMES]
            values = self._ask(wire.GetRows(partition, asked), list[bytes | None])[: len(asked)]
            if not values:
                raise Unavailable(f"{self._store.place} gave a malformed answer")
            found |= {key: value for key, value in zip(asked, values, strict=False) if value is not None}
            del left[: len(values)]
        return found

    def list_rows(self, partition: str) -> list[str]:
        return sorted(self._poll(partition, None))

    def delete_rows(self, partition: str, keys: Collection[str]) -> None:
        for batch in batches(keys, wire.MAX_NAMES):
            self._ask(wire.DeleteRows(partition, batch))

    def wait_rows(
        self, partition: str, known: Sequence[str], poll: float, wake: threading.Event
    ) -> list[str] | None:
        if partition not in self._polls:
            self._polls[partition] = LongPoll(
                partial(self._poll, partition), partial(self.list_rows, partition)
            )
        return self._polls[partition].wait(known, poll, wake)

    def _poll(self, partition: str, keys: Keys | None) -> Keys:
        if keys is None:
            listed = self._ask(wire.ListRows(partition), list[str])
        else:
            seconds = remote.POLL_SECONDS + remote.READ_SECONDS
            listed = self._ask(wire.ListRows(partition, wire.digest(keys)), list[str] | None, seconds)
        return frozenset(filter(remote.is_name, (keys or ()) if listed is None else listed))

    def _hash(self, secret: str) -> bytes:
        return login_hash(self._store.domain, self._name, secret)

    def _keep(self, login: bytes, *, first: bool) -> None:
        with self._lock:
            others = [pair for pair in self._logins.items() if pair[0] != login]
            if first:
                self._logins = dict([(login, 0.0), *others[: MAX_LOGINS - 1]])
            elif login not in self._logins:
                self._logins = dict([*others[: MAX_LOGINS - 1], (login, 0.0)])

    def _ask(self, request: wire.Request, reply: Any = None, seconds: float = remote.WRITE_SECONDS) -> Any:
        if not self._logins:
            raise Unavailable("a hosted store holds accounts only; set `home` to send and receive mail")
        for login, refused_until in list(self._logins.items()):
            if refused_until <= time.monotonic():
                try:
                    return self._store.ask(self._name, login, request, reply, seconds)
                except LoginFailed:
                    with self._lock:
                        self._logins[login] = time.monotonic() + REFUSED_SECONDS
        raise LoginFailed(f"{self._store.place} no longer takes the password; log in with the new one")
