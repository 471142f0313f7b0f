"""Copying an account from one store to another.

Objects are sealed under their own names, so they are copied as they are. The key box's salt goes last: until
then the account does not exist in the new store. A copy that was cut short goes on where it stopped.
"""

from collections.abc import Callable

from storage import keybox
from storage.backends.base import Backend
from storage.errors import AlreadyExists, Damaged, NotFound, Unavailable
from storage.log.checkpoints import PARTITION as LOG
from storage.replica.sql import slices

_PREFIXES = ("blob/", "summary/", "checkpoint/")
_PASSES = 5


def copy_account(source: Backend, target: Backend, progress: Callable[[int, int], None]) -> int:
    """Blocks. Returns how many objects were copied and read back. Nothing is deleted from either store."""
    box = source.get_rows(keybox.PARTITION, source.list_rows(keybox.PARTITION))
    if "salt" not in box:
        raise NotFound("the old store has no such account")
    if target.get_rows(keybox.PARTITION, ["public"]).get("public", box.get("public")) != box.get("public"):
        raise AlreadyExists("the new store has another account of that name")
    copied = 0
    for _ in range(_PASSES):
        # Rows are listed first and written last, so no row arrives before the blobs that it names.
        rows = source.list_rows(LOG)
        copied += _copy_blobs(source, target, progress)
        for keys in slices(sorted(set(rows).difference(target.list_rows(LOG))), 32):
            copied += _put_rows(target, LOG, source.get_rows(LOG, keys))
        if source.list_rows(LOG) == rows:
            salt = {"salt": box.pop("salt")}
            copied += _put_rows(target, keybox.PARTITION, box)
            return copied + _put_rows(target, keybox.PARTITION, salt)
    raise Unavailable("the account keeps changing; stop Hashpost on your other devices and run this again")


def _copy_blobs(source: Backend, target: Backend, progress: Callable[[int, int], None]) -> int:
    names = [
        name
        for prefix in _PREFIXES
        for name, _ in sorted(source.list_blobs(prefix).items() - target.list_blobs(prefix).items())
    ]
    for done, name in enumerate(names, 1):
        try:
            data = source.get_blob(name)
        except NotFound:
            continue  # Collected since the listing. The log has changed too, so another pass follows.
        target.put_blob(name, data)
        if target.get_blob(name) != data:
            raise Damaged(f"the new store did not keep {name} as it was written")
        progress(done, len(names))
    return len(names)


def _put_rows(target: Backend, partition: str, rows: dict[str, bytes]) -> int:
    target.put_rows(partition, rows)
    if target.get_rows(partition, list(rows)) != rows:
        raise Damaged("the new store did not keep rows as they were written")
    return len(rows)
