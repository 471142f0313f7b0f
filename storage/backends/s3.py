"""Any S3 service. A space is a folder in the bucket, with `blobs/<name>` and `rows/<partition>/<key>`."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from threading import Event

from storage.backends import versions
from storage.backends.base import MAX_ROW, Backend, Store, is_key_box
from storage.backends.bucket import Bucket
from storage.backends.kinds import BucketSettings, S3Settings
from storage.backends.pace import Pace
from storage.backends.remote import MAX_BLOB, check_rows, checked
from storage.errors import NotFound, TooLarge, Unavailable


class S3Store(Store):
    def __init__(self, settings: BucketSettings) -> None:
        self._bucket = Bucket(settings)
        folder = settings.prefix.strip("/")
        self._prefix = f"{folder}/" if folder else ""
        self._pace = Pace(settings.idle_poll if isinstance(settings, S3Settings) else None)

    def space(self, name: str) -> Backend:
        return S3Space(self._bucket, self._prefix + checked(name), self._pace)

    def space_names(self, prefix: str = "") -> list[str]:
        return self._bucket.folders(self._prefix, prefix)

    @property
    def requests(self) -> int:
        return self._bucket.requests

    def pause(self, poll: float) -> float:
        return self._pace.pause(poll)

    def close(self) -> None:
        self._bucket.close()


class S3Space(Backend):
    def __init__(self, bucket: Bucket, root: str, pace: Pace | None = None) -> None:
        self._bucket = bucket
        self._root = root
        self._pace = pace or Pace()
        self._awaited: dict[str, int] = {}  # For each partition, a hash of the keys that the last wait knew.

    def put_blob(self, name: str, data: bytes) -> None:
        if len(data) > MAX_BLOB:
            raise TooLarge(f"a blob may hold at most {MAX_BLOB} bytes")
        self._bucket.put(self._blob(name), data)

    def get_blob(self, name: str, start: int = 0, length: int | None = None) -> bytes:
        data = self._bucket.get(self._blob(name), MAX_BLOB, start, length)
        if data is None:
            raise NotFound(f"the store has no {name}")
        return data

    def list_blobs(self, prefix: str) -> dict[str, int]:
        return self._bucket.sizes(f"{self._root}/blobs/", prefix)

    def delete_blobs(self, names: Collection[str]) -> None:
        self._bucket.delete([self._blob(name) for name in names])

    def put_rows(self, partition: str, rows: Mapping[str, bytes]) -> None:
        check_rows(rows)
        folder = self._partition(partition)
        self._bucket.each(lambda key: self._bucket.put(folder + key, rows[key]), list(rows))

    def get_rows(self, partition: str, keys: Collection[str]) -> dict[str, bytes]:
        folder = self._partition(partition)
        wanted = [checked(key) for key in keys]
        values = self._bucket.each(lambda key: self._bucket.get(folder + key, MAX_ROW), wanted)
        return {key: value for key, value in zip(wanted, values, strict=True) if value is not None}

    def list_rows(self, partition: str) -> list[str]:
        return sorted(key for key in self._bucket.sizes(self._partition(partition)) if "/" not in key)

    def partitions(self) -> list[str]:
        return self._bucket.folders(f"{self._root}/rows/")

    def delete_rows(self, partition: str, keys: Collection[str]) -> None:
        folder = self._partition(partition)
        self._bucket.delete([folder + checked(key) for key in keys])
        if is_key_box(partition) and keys:
            with suppress(Unavailable):  # The rows are deleted. Whoever must know more asks `purge_rows`.
                self.purge_rows(partition, keys)

    def purge_rows(self, partition: str, keys: Collection[str]) -> None:
        versions.purge(self._bucket, self._partition(partition), [checked(key) for key in keys])

    def wait_rows(self, partition: str, known: Sequence[str], poll: float, wake: Event) -> list[str] | None:
        # The keys differ after a login, an upload and another device's news alike.
        if self._awaited.get(partition) != (now := hash(tuple(known))):
            self._awaited[partition] = now
            self._pace.stir()
        return None if self._pace.wait(poll, wake) else self.list_rows(partition)

    def _blob(self, name: str) -> str:
        return f"{self._root}/blobs/{checked(name, nested=True)}"

    def _partition(self, partition: str) -> str:
        return f"{self._root}/rows/{checked(partition)}/"
