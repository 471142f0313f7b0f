"""A store in memory, and a device's link to it through which faults are injected."""

from contextlib import contextmanager

from storage.backends.base import Backend
from storage.errors import NotFound, Unavailable


class Memory:
    def __init__(self):
        self.blobs = {}
        self.rows = {}  # By partition and key.

    def snapshot(self):
        return self.blobs.copy(), self.rows.copy()

    def restore(self, snapshot):
        self.blobs, self.rows = map(dict, snapshot)


class Link(Backend):
    """`pause` runs wherever other devices can get in between. `fault` runs before and after each write.

    Other threads may write meanwhile, so each read takes one look.
    """

    PAGE = 3

    def __init__(self, memory, pause=lambda: None, fault=lambda: None):
        self.memory, self.pause, self.fault = memory, pause, fault
        self.online = True
        self.requests = 0

    def _request(self):
        self.pause()
        if not self.online:
            raise Unavailable("the store cannot be reached")
        self.requests += 1

    @contextmanager
    def _write(self):
        self._request()
        self.fault()
        yield
        self.fault()

    def put_blob(self, name, data):
        with self._write():
            self.memory.blobs[name] = data

    def get_blob(self, name, start=0, length=None):
        self._request()
        if (data := self.memory.blobs.get(name)) is None:
            raise NotFound(name)
        return data[start : None if length is None else start + length]

    def list_blobs(self, prefix):
        self._request()
        return {name: len(data) for name, data in self.memory.blobs.copy().items() if name.startswith(prefix)}

    def delete_blobs(self, names):
        for name in names:
            with self._write():
                self.memory.blobs.pop(name, None)

    def put_rows(self, partition, rows):
        for key, value in rows.items():
            with self._write():
                self.memory.rows[partition, key] = value

    def get_rows(self, partition, keys):
        self._request()
        return {key: row for key in keys if (row := self.memory.rows.get((partition, key))) is not None}

    def list_rows(self, partition):
        """In pages, like S3, so a listing is no snapshot."""
        keys = []
        while True:
            self._request()
            after = keys[-1] if keys else ""
            rest = sorted(key for part, key in self.memory.rows.copy() if part == partition and key > after)
            keys += rest[: self.PAGE]
            if len(rest) <= self.PAGE:
                return keys

    def delete_rows(self, partition, keys):
        for key in keys:
            with self._write():
                self.memory.rows.pop((partition, key), None)
