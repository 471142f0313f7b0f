"""A hosted account's objects, within its quota. Everything here blocks.

The account's rows are kept as blobs too, so that one listing measures all that it holds.
"""

import threading
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from delivery.wire.errors import OverQuota
from storage.backends import hostedwire as wire
from storage.backends.base import Backend, Usage
from storage.backends.remote import PARALLEL, batches, check_rows, checked
from storage.errors import NotFound, TooLarge

OVERHEAD = 4096  # Charged for each object, so that their number is bounded too.
RESERVE = 0.1  # Of the quota, on top of it: a full account must still log and checkpoint its deletions.
REMEASURE_SECONDS = 60  # What other processes of the office wrote is counted after this long.
_TRACKED = 10_000


class Quota:
    def __init__(self, size: int) -> None:
        self._size = size
        self._own_sizes: dict[str, int] = {}  # Of the accounts that the operator has given another.
        self._used: dict[str, tuple[int, float]] = {}
        self._lock = threading.Lock()
        self._turns = [threading.Lock() for _ in range(64)]

    def resize(self, account: str, size: int | None) -> None:
        """None is the usual size."""
        if size:
            self._own_sizes[account] = size
        else:
            self._own_sizes.pop(account, None)

    def turn(self, account: str) -> threading.Lock:
        """Held from a charge until its write has ended, since a measurement would miss the write."""
        return self._turns[hash(account) % len(self._turns)]

    def usage(self, backend: Backend, account: str = "") -> Usage:
        return Usage(_weight(backend.list_blobs("").values()), self._own_sizes.get(account, self._size))

    def charge(self, account: str, backend: Backend, sizes: dict[str, int], *, reserved: bool) -> None:
        size = self._own_sizes.get(account, self._size)
        allowed = size + int(size * RESERVE) * reserved
        used, measured = self._used.get(account, (0, None))
        used += _weight(sizes.values())
        # The running sum knows nothing of deletions and replacements, so it is never the reason to refuse.
        if measured is None or used > allowed or time.monotonic() - measured > REMEASURE_SECONDS:
            used, measured = _weight((backend.list_blobs("") | sizes).values()), time.monotonic()
        if used > allowed:
            raise OverQuota(f"the account is full at {size / (1 << 20):,.0f} MiB; expunge some mail")
        with self._lock:
            if len(self._used) > _TRACKED:
                self._used.clear()
            self._used[account] = used, measured


def _weight(sizes: Iterable[int]) -> int:
    return sum(size + OVERHEAD for size in sizes)


class HostedObjects:
    def __init__(self, account: str, backend: Backend, quota: Quota) -> None:
        self._account = account
        self._backend = backend
        self._quota = quota

    def measure(self, request: wire.Measure) -> Usage:
        return self._quota.usage(self._backend, self._account)

    def put_blob(self, request: wire.PutBlob) -> None:
        if len(request.data) > wire.MAX_BLOB:
            raise TooLarge(f"a hosted blob may hold at most {wire.MAX_BLOB} bytes")
        is_checkpoint = "checkpoint" in request.name.split("/")[:2]  # A rekey puts a folder before it.
        self._put({_blob(request.name): request.data}, reserved=is_checkpoint)

    def get_blob(self, request: wire.GetBlob) -> bytes | None:
        return self._get(_blob(request.name), request.start, request.length)

    def list_blobs(self, request: wire.ListBlobs) -> dict[str, int]:
        checked(request.prefix + "x", nested=True)
        found = self._backend.list_blobs(f"blobs/{request.prefix}")
        return {name.removeprefix("blobs/"): size for name, size in found.items()}

    def delete_blobs(self, request: wire.DeleteBlobs) -> None:
        self._backend.delete_blobs([_blob(name) for name in request.names])

    def put_rows(self, request: wire.PutRows) -> None:
        check_rows(request.rows)
        self._put({_row(request.partition, key): row for key, row in request.rows.items()}, reserved=True)

    def get_rows(self, request: wire.GetRows) -> list[bytes | None]:
        values: list[bytes | None] = []
        size, deadline = 0, time.monotonic() + 5
        with ThreadPoolExecutor(PARALLEL) as pool:
            for names in batches([_row(request.partition, key) for key in request.keys], PARALLEL):
                got = list(pool.map(self._get, names))
                values += got
                size += sum(map(len, filter(None, got)))
                if size >= wire.ROW_BYTES or time.monotonic() > deadline:
                    break
        return values

    def list_rows(self, partition: str) -> list[str]:
        folder = f"rows/{checked(partition)}/"
        return sorted(name.removeprefix(folder) for name in self._backend.list_blobs(folder))

    def delete_rows(self, request: wire.DeleteRows) -> None:
        self._backend.delete_blobs([_row(request.partition, key) for key in request.keys])

    def _put(self, objects: dict[str, bytes], *, reserved: bool) -> None:
        sizes = {name: len(data) for name, data in objects.items()}
        with self._quota.turn(self._account):
            self._quota.charge(self._account, self._backend, sizes, reserved=reserved)
            for name, data in objects.items():
                self._backend.put_blob(name, data)

    def _get(self, name: str, start: int = 0, length: int | None = None) -> bytes | None:
        try:
            return self._backend.get_blob(name, start, length)
        except NotFound:
            return None


def _blob(name: str) -> str:
    return checked(f"blobs/{name}", nested=True)


def _row(partition: str, key: str) -> str:
    return checked(f"rows/{checked(partition)}/{checked(key)}", nested=True)
