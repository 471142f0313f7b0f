"""Putting back what an office has lost.

A restore only adds. Whatever the office has, it keeps, so neither mail that came after the backup nor
anything that was decided after it is undone.
"""

from collections.abc import Callable, Iterable
from functools import partial

import msgspec

from delivery.transport.directory import rows_of
from delivery.transport.dropbox import DropBox, Item
from postoffice import roll
from postoffice.changelog import EVERYTHING, announce
from postoffice.contents import BOX_PREFIX, COLLECTED, ENVELOPES, QUEUE
from postoffice.forwarding import sender_of
from postoffice.hosting.logins import PARTITIONS, Logins
from postoffice.operating.backup import PASSING, ROWS_AT_ONCE, Holdings, holds_envelopes
from postoffice.operating.bulk import each
from storage.backends.base import Store
from storage.backends.remote import batches


class Restored(msgspec.Struct):
    added: Holdings
    still_removed: list[str]  # The ids of users in the backup who have been removed since.
    hosted_kept: list[str]  # And of hosted accounts that were left as they are.


def restore(backup: Store, store: Store) -> Restored:
    try:
        return _Restore(backup, store).run()
    finally:
        announce(store, EVERYTHING)


class _Restore:
    def __init__(self, backup: Store, store: Store) -> None:
        self._backup, self._store = backup, store
        self._removed: set[str] = set()

    def run(self) -> Restored:
        present = roll.Roll(self._store)
        self._rows(roll.SPACE, roll.STANDINGS)
        standings = present.standings(present.decided())
        removed = (user for user, standing in standings.items() if standing.state == "removed")
        self._removed = {row for user in removed for row in rows_of(user)}
        names = [name for name in self._backup.space_names() if name not in PASSING]
        hosted = [
            name
            for name in names
            if name.startswith(roll.HOSTED_PREFIX) and Logins(self._backup.space(name)).any()
        ]
        added = Holdings()
        for name in names:
            if not (holds_envelopes(name) or name.startswith(roll.HOSTED_PREFIX) or name == roll.SPACE):
                each(self._store, partial(self._rows, name), self._backup.space(name).partitions())
        # When users were last seen is left out, or an old backup's boxes would expire at once.
        for partition in set(self._backup.space(roll.SPACE).partitions()) - {
            roll.STANDINGS,
            roll.SEEN,
            roll.KEYS,
        }:
            self._rows(roll.SPACE, partition, self._is_kept)
        added.users = self._rows(roll.SPACE, roll.KEYS, self._is_kept)
        boxes = [
            name
            for name in names
            if name.startswith(BOX_PREFIX) and self._is_kept(name.removeprefix(BOX_PREFIX))
        ]
        added.envelopes = sum(each(self._store, self._envelopes, boxes))
        added.queued = self._envelopes(QUEUE, lambda item: self._is_kept(sender_of(item)))
        wanted = list(filter(self._is_kept, hosted))
        kept = list(filter(None, each(self._store, self._hosted, wanted)))
        added.hosted = len(wanted) - len(kept)
        return Restored(added, sorted(self._removed & {*roll.Roll(self._backup).boxes(), *hosted}), kept)

    def _is_kept(self, user: str) -> bool:
        return user not in self._removed

    def _rows(self, name: str, partition: str, wanted: Callable[[str], bool] = lambda key: True) -> int:
        """Those that the office lacks. Returns how many."""
        source, target, count = self._backup.space(name), self._store.space(name), 0
        if not (keys := set(filter(wanted, source.list_rows(partition)))):
            return 0
        for some in batches(sorted(keys.difference(target.list_rows(partition))), ROWS_AT_ONCE):
            rows = source.get_rows(partition, some)
            with self._store.together():
                target.put_rows(partition, rows)
            count += len(rows)
        return count

    def _blobs(self, name: str, blobs: Iterable[str]) -> None:
        for blob in blobs:
            data = self._backup.space(name).get_blob(blob)
            with self._store.together():
                self._store.space(name).put_blob(blob, data)

    def _envelopes(self, name: str, wanted: Callable[[Item], bool] = lambda item: True) -> int:
        source, target = DropBox(self._backup.space(name)), DropBox(self._store.space(name))
        self._rows(name, COLLECTED)
        if not (held := source.items()):
            return 0
        known = {item.id for item in target.items()}.union(target.backend.list_rows(COLLECTED))
        lost = {item.name for item in held if item.id not in known and wanted(item)}
        self._blobs(name, (blob for blob in source.backend.list_blobs("") if blob.partition("/")[0] in lost))
        return self._rows(name, ENVELOPES, lost.__contains__)

    def _hosted(self, name: str) -> str | None:
        """Its name if it exists. Adding to it would bring back passwords that were changed."""
        if Logins(self._store.space(name)).any():
            return name
        self._blobs(name, self._backup.space(name).list_blobs(""))
        for partition in reversed(PARTITIONS):  # The logins come last, and make it exist.
            self._rows(name, partition)
        return None
