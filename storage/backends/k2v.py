"""The batch and poll requests of Garage's K2V API (doc/drafts/k2v-spec.md in Garage's repository)."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar
from urllib.parse import quote, urlencode

import msgspec

from storage.backends import remote
from storage.backends.http import Answer, RemoteServer
from storage.backends.kinds import GarageSettings
from storage.backends.remote import Transient, one_line, retrying
from storage.errors import Unavailable

T = TypeVar("T")

BATCH = 100  # Items a request. With full rows in base64 it stays within what an answer may hold.
SLOW_SECONDS = 30  # Garage gathers all the values of an answer before it sends the first byte.


class Item(msgspec.Struct, frozen=True):
    key: str = msgspec.field(name="sk")
    token: str = msgspec.field(name="ct")
    versions: list[bytes | None] = msgspec.field(name="v")  # Several if concurrent; None is a deletion.

    @property
    def value(self) -> bytes | None:
        """The same choice on every device. A write wins over a deletion that had not seen it."""
        return max((version for version in self.versions if version is not None), default=None)


class _Page(msgspec.Struct, rename="camel"):
    items: list[Item]
    next_start: str | None = None


class _Partition(msgspec.Struct):
    pk: str


class _Index(msgspec.Struct, rename="camel"):
    partition_keys: list[_Partition]
    next_start: str | None = None


class Changes(msgspec.Struct, rename="camel"):
    items: list[Item]
    seen_marker: str


class _Failure(msgspec.Struct):
    message: str


class K2V:
    def __init__(self, settings: GarageSettings) -> None:
        self._settings = settings
        self._url = f"{settings.k2v_endpoint.rstrip('/')}/{quote(settings.bucket, safe='')}"
        self._server = RemoteServer(self._url, f"the store at {settings.k2v_endpoint}", settings.ca_file)

    def close(self) -> None:
        self._server.close()

    @property
    def requests(self) -> int:
        return self._server.requests

    def partitions(self, prefix: str) -> Iterator[str]:
        """The keys of those that have items, from an index that is brought up to date in the background."""
        start = prefix
        for _ in range(remote.MAX_PAGES):
            query = urlencode(
                {"limit": 1000} | ({"prefix": prefix} if prefix else {}) | ({"start": start} if start else {})
            )
            page = self._decode(self._request("GET", f"?{query}", b"", SLOW_SECONDS), _Index)
            yield from (each.pk for each in page.partition_keys if each.pk.startswith(prefix))
            if page.next_start is None:
                return
            if page.next_start <= start:
                break
            start = page.next_start
        raise Unavailable(f"{self._server.place} gave a listing that does not end")

    def read(self, partition: str, keys: Sequence[str]) -> Iterator[Item]:
        """The items that exist, deleted ones too: a write needs their tokens to supersede them."""
        for batch in remote.batches(keys, BATCH):
            searches = [
                {"partitionKey": partition, "start": key, "singleItem": True, "tombstones": True}
                for key in batch
            ]
            wanted = set(batch)
            for page in self._decode(self._post("?search", searches, SLOW_SECONDS), list[_Page]):
                yield from (item for item in page.items if item.key in wanted)

    def scan(self, partition: str) -> Iterator[Item]:
        start = None
        for _ in range(remote.MAX_PAGES * 10):
            search = {"partitionKey": partition, "start": start, "limit": BATCH}
            pages = self._decode(self._post("?search", [search], SLOW_SECONDS), list[_Page])
            if len(pages) != 1:
                break
            yield from pages[0].items
            if pages[0].next_start is None:
                return
            if pages[0].next_start <= (start or ""):
                break
            start = pages[0].next_start
        raise Unavailable(f"{self._server.place} gave a listing that does not end")

    def insert(self, partition: str, rows: Mapping[str, bytes], tokens: Mapping[str, str]) -> None:
        items = [{"pk": partition, "sk": key, "ct": tokens.get(key), "v": row} for key, row in rows.items()]
        if (answer := self._post("", items, remote.WRITE_SECONDS)).body or answer.status == 304:
            raise self._not_k2v()

    def delete(self, partition: str, keys: Sequence[str]) -> None:
        for batch in remote.batches(keys, BATCH):
            searches = [{"partitionKey": partition, "start": key, "singleItem": True} for key in batch]
            self._decode(self._post("?delete", searches, remote.WRITE_SECONDS), list[object])

    def poll(self, partition: str, marker: str | None) -> Changes | None:
        """What changed since `marker`, or None if nothing did in time. With no marker, everything."""
        query = {"seenMarker": marker, "timeout": remote.POLL_SECONDS}
        seconds = remote.POLL_SECONDS + remote.READ_SECONDS
        answer = self._post(f"/{quote(partition, safe='')}?poll_range", query, seconds)
        return None if answer.status == 304 else self._decode(answer, Changes)

    def _post(self, target: str, query: object, seconds: float) -> Answer:
        return self._request("POST", target, msgspec.json.encode(query), seconds)

    def _request(self, method: str, target: str, body: bytes, seconds: float) -> Answer:
        url = self._url + target

        def attempt() -> Answer:
            headers = self._sign(method, url, body)
            answer = self._server.request(method, url, headers, body, seconds=seconds, limit=remote.MAX_BLOB)
            if answer.status in (200, 204, 304):
                return answer
            try:
                cause = one_line(msgspec.json.decode(answer.body, type=_Failure).message)
            except (msgspec.DecodeError, UnicodeDecodeError):
                cause = "check store.k2v_endpoint"
            kind = Transient if answer.status in remote.BUSY_STATUSES else Unavailable
            raise kind(f"{self._server.place} answered {answer.status} ({cause})")

        return retrying(attempt)

    def _sign(self, method: str, url: str, body: bytes) -> dict[str, str]:
        from botocore.auth import SigV4Auth
        from botocore.awsrequest import AWSRequest
        from botocore.credentials import Credentials

        request = AWSRequest(method, url, {"Content-Type": "application/json"})
        request.headers["X-Amz-Content-SHA256"] = hashlib.sha256(body).hexdigest()
        keys = Credentials(self._settings.access_key_id, self._settings.secret_access_key)
        SigV4Auth(keys, "k2v", self._settings.region).add_auth(request)
        return dict(request.headers.items())

    def _decode(self, answer: Answer, kind: type[T]) -> T:
        try:
            return msgspec.json.decode(answer.body, type=kind)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise self._not_k2v() from error

    def _not_k2v(self) -> Unavailable:
        return Unavailable(f"{self._server.place} does not answer as K2V; check store.k2v_endpoint")
