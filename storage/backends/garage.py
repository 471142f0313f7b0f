"""Garage: blobs in its S3 API, and rows in K2V under the partition key `<space>/<partition>`."""

import os
import time
from collections.abc import Collection, Mapping, Sequence
from threading import Event

from storage.backends.base import Backend
from storage.backends.bucket import Bucket
from storage.backends.k2v import BATCH, K2V
from storage.backends.kinds import GarageSettings
from storage.backends.longpoll import Keys, LongPoll
from storage.backends.remote import WRITE_SECONDS, check_rows, checked, is_name, row_batches
from storage.backends.s3 import S3Space, S3Store
from storage.errors import Unavailable

BATCH_BYTES = 4 << 20
# A marker hides a rollback, so after this many quiet polls the partition is read afresh.
QUIET_POLLS = 10
_PROBES = "index-probes"


class GarageStore(S3Store):
    def __init__(self, settings: GarageSettings) -> None:
        super().__init__(settings)
        self._k2v = K2V(settings)

    def space(self, name: str) -> Backend:
        return GarageSpace(self._bucket, self._k2v, self._prefix + checked(name))

    def space_names(self, prefix: str = "") -> list[str]:
        self._await_index()
        keys = (key.removeprefix(self._prefix) for key in self._k2v.partitions(self._prefix + prefix))
        with_rows = {key.partition("/")[0] for key in keys if key.count("/") == 1}
        return sorted(filter(is_name, with_rows.union(super().space_names(prefix)) - {_PROBES}))

    def _await_index(self) -> None:
        """K2V's index of partitions lags behind its writes. This waits until it has a write made now."""
        probes, name = self.space(_PROBES), os.urandom(8).hex()
        probes.put_rows(name, {"probe": b""})
        try:
            deadline = time.monotonic() + WRITE_SECONDS
            while name not in probes.partitions():
                if time.monotonic() > deadline:
                    raise Unavailable(
                        f"{self._bucket.place} does not keep its index of partitions up to date"
                    )
                time.sleep(0.05)
        finally:
            probes.delete_rows(name, ["probe"])

    @property
    def requests(self) -> int:
        return super().requests + self._k2v.requests

    def close(self) -> None:
        super().close()
        self._k2v.close()


class GarageSpace(S3Space):
    def __init__(self, bucket: Bucket, k2v: K2V, root: str) -> None:
        super().__init__(bucket, root)
        self._k2v = k2v
        self._polls: dict[str, LongPoll] = {}

    def put_rows(self, partition: str, rows: Mapping[str, bytes]) -> None:
        check_rows(rows)
        place = self._partition(partition)
        for batch in row_batches(rows, BATCH, BATCH_BYTES):
            # Without its causality token, a value would stand beside the old one and not replace it.
            tokens = {item.key: item.token for item in self._k2v.read(place, list(batch))}
            self._k2v.insert(place, batch, tokens)

    def get_rows(self, partition: str, keys: Collection[str]) -> dict[str, bytes]:
        items = self._k2v.read(self._partition(partition), [checked(key) for key in keys])
        return {item.key: item.value for item in items if item.value is not None}

    def list_rows(self, partition: str) -> list[str]:
        items = self._k2v.scan(self._partition(partition))
        return sorted({item.key for item in items if item.value is not None and is_name(item.key)})

    def partitions(self) -> list[str]:
        """It may lack one that is newer than the last `space_names`."""
        keys = self._k2v.partitions(f"{self._root}/")
        return sorted(filter(is_name, (key.removeprefix(f"{self._root}/") for key in keys)))

    def delete_rows(self, partition: str, keys: Collection[str]) -> None:
        self._k2v.delete(self._partition(partition), [checked(key) for key in keys])

    def wait_rows(self, partition: str, known: Sequence[str], poll: float, wake: Event) -> list[str] | None:
        if partition not in self._polls:
            follower = _Follower(self._k2v, self._partition(partition))
            self._polls[partition] = LongPoll(follower.poll, lambda: self.list_rows(partition))
        return self._polls[partition].wait(known, poll, wake)

    def _partition(self, partition: str) -> str:
        return f"{self._root}/{checked(partition)}"


class _Follower:
    """Keeps a partition's keys from PollRange's changes, since a K2V listing downloads every value too."""

    def __init__(self, k2v: K2V, partition: str) -> None:
        self._k2v = k2v
        self._partition = partition
        self._marker: str | None = None
        self._quiet = 0

    def poll(self, keys: Keys | None) -> Keys:
        afresh = keys is None or self._quiet >= QUIET_POLLS
        changes = self._k2v.poll(self._partition, None if afresh else self._marker)
        current = keys or frozenset()
        if changes is None:
            self._quiet += 1
            return current
        self._marker = changes.seen_marker
        if afresh:
            current, self._quiet = frozenset(), 0
        gone = {item.key for item in changes.items if item.value is None}
        return current.union(item.key for item in changes.items if is_name(item.key)) - gone
