"""Copying an office into one file. The file is a local store, whatever kind the office has."""

import fcntl
import glob
import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import msgspec

from delivery.transport.dropbox import DropBox
from delivery.wire.versions import unversioned, versioned
from postoffice import changelog, keyserver, nonces, rendezvous, roll, tokens
from postoffice.contents import BOX_PREFIX, COLLECTED, ENVELOPES, QUEUE, space_of
from postoffice.hosting.logins import PARTITIONS, Logins
from postoffice.operating.bulk import each, empty
from storage import files
from storage.backends.base import Backend, Store
from storage.backends.local import LocalStore
from storage.backends.remote import batches
from storage.errors import Damaged, DiskFull, HashpostError, Invalid, NeedsRepair, NewerFormat, NotFound

VERSION = 1
ROWS_AT_ONCE = 100
_MANIFEST = "manifest"  # A space, its partition and its row.
PASSING = (changelog.SPACE, nonces.SPACE, _MANIFEST)  # Spaces that are not backed up.
_LASTING = (roll.SPACE, tokens.SPACE, keyserver.SPACE, rendezvous.SPACE, QUEUE)
_PASSES = 4


class Manifest(msgspec.Struct, frozen=True):
    domain: str
    made: int
    digest: bytes


class Holdings(msgspec.Struct):
    users: int = 0
    hosted: int = 0
    envelopes: int = 0
    queued: int = 0


def holds_envelopes(space: str) -> bool:
    return space == QUEUE or space.startswith(BOX_PREFIX)


def write(store: Store, domain: str, file: Path) -> Holdings:
    """`file` appears, or is replaced, only once it is whole."""
    with _draft_of(file) as draft:
        if isinstance(store, LocalStore):
            store.snapshot(draft)
        with closing(LocalStore(draft)) as copy:
            if not isinstance(store, LocalStore):
                _copy_all(store, copy)
            elif not copy.is_sound():
                raise Damaged(f"the store {store.path} is damaged, so no backup was written")
            with copy.together():
                for space in map(copy.space, PASSING):
                    empty(space, *space.partitions())
            manifest = Manifest(domain, int(time.time()), _digest(copy))
            copy.space(_MANIFEST).put_rows(_MANIFEST, {_MANIFEST: versioned(VERSION, manifest)})
            holdings = _count(copy)
            _check_no_loss(file, copy)
        with opened(draft, domain):  # Read back, since a full disk may have kept some of it in the log.
            pass
        if Path(f"{draft}-wal").exists():
            raise DiskFull(f"the disk that holds {file.parent} is full")
        os.replace(draft, file)
    files.sync_directory(file.parent)
    return holdings


def _check_no_loss(file: Path, new: Store) -> None:
    """An office that has lost its store starts empty, and the next night must not take its backup too."""
    try:
        with closing(LocalStore(file, expected=True, read_only=True)) as old:
            before = _users(old)
    except HashpostError:
        return
    if 2 * len(lost := before - _users(new) - set(roll.Roll(new).decided())) > len(before):
        raise Invalid(
            f"the office has no trace of {len(lost):,} of the {len(before):,} users in {file},"
            " so that is kept; check the settings, restore it, or move it away"
        )


def _users(store: Store) -> set[str]:
    return {*roll.Roll(store).boxes(), *store.space_names(roll.HOSTED_PREFIX)}


@contextmanager
def _draft_of(file: Path) -> Iterator[Path]:
    """An empty file, in a folder that is locked while it is in use. Those of killed runs are deleted."""
    prefix = f".{file.name}.partial-"
    try:
        for left in file.parent.glob(f"{glob.escape(prefix)}*/draft"):
            with suppress(OSError), _locked(left.parent, fcntl.LOCK_NB):
                shutil.rmtree(left.parent)
        folder = tempfile.TemporaryDirectory(dir=file.parent, prefix=prefix)
    except OSError as error:
        raise Invalid(f"cannot write in {file.parent}: {error.strerror}") from None
    with _locked(Path(folder.name)), folder:
        draft = Path(folder.name, "draft")
        draft.touch(0o600)
        try:
            yield draft
        except DiskFull:
            raise DiskFull(f"the disk that holds {file.parent} is full, so no backup was written") from None


@contextmanager
def _locked(folder: Path, flags: int = 0) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | flags)
        yield
    finally:
        os.close(descriptor)


def _copy_all(store: Store, copy: LocalStore) -> None:
    # Last come the keys and tokens, so that whoever has mail in the copy is a user in it.
    for names in (
        {*store.space_names(), *map(space_of, roll.Roll(store).boxes())} - {*PASSING, *_LASTING},
        _LASTING,
    ):
        each(store, lambda name: _copy_space(store.space(name), copy, name), sorted(names))


def _copy_space(source: Backend, copy: LocalStore, name: str) -> None:
    """It may be changing. What points at something is written after that, so it is copied before it."""
    target = copy.space(name)
    known = (ENVELOPES, COLLECTED) if holds_envelopes(name) else ()
    for partition in known or sorted({*source.partitions(), *_usual_partitions(name)}):
        for keys in batches(source.list_rows(partition), ROWS_AT_ONCE):
            rows = source.get_rows(partition, keys)
            with copy.together():
                target.put_rows(partition, rows)
    # A hosted account's rows are blobs too. A checkpoint may replace some meanwhile, and the next pass has
    # it.
    tried: set[str] = set()
    for _ in range(_PASSES):
        if not (new := source.list_blobs("").keys() - tried):
            break
        tried |= new
        for blob in sorted(new, reverse=True):
            with suppress(NotFound):
                data = source.get_blob(blob)
                with copy.together():
                    target.put_blob(blob, data)
    if known:
        _drop_collected(DropBox(target), DropBox(source))


def _usual_partitions(name: str) -> tuple[str, ...]:
    """These are copied even if a store's index of partitions lags."""
    if name == roll.SPACE:
        return roll.KEYS, roll.MOVES, roll.STANDINGS
    return PARTITIONS if name.startswith(roll.HOSTED_PREFIX) else ()


def _drop_collected(copied: DropBox, source: DropBox) -> None:
    """An envelope that was collected while it was copied may lack some of its parts."""
    if (held := copied.items()) and (gone := set(held).difference(source.items())):
        copied.delete(gone)


def _digest(store: LocalStore) -> bytes:
    digest = hashlib.sha256()
    for name in store.space_names():
        if name == _MANIFEST:
            continue
        space = store.space(name)
        for partition in space.partitions():
            for keys in batches(space.list_rows(partition), ROWS_AT_ONCE):
                digest.update(msgspec.msgpack.encode((name, partition, space.get_rows(partition, keys))))
        for blob in space.list_blobs(""):
            digest.update(msgspec.msgpack.encode((name, blob, space.get_blob(blob))))
    return digest.digest()


def _count(store: Store) -> Holdings:
    return Holdings(
        users=len(roll.Roll(store).boxes()),
        hosted=sum(Logins(store.space(name)).any() for name in store.space_names(roll.HOSTED_PREFIX)),
        envelopes=sum(len(DropBox(store.space(name)).items()) for name in store.space_names(BOX_PREFIX)),
        queued=len(DropBox(store.space(QUEUE)).items()),
    )


@contextmanager
def opened(file: Path, domain: str) -> Iterator[tuple[Store, Manifest | None]]:
    """A backup that has been checked whole. A plain copy of an office's local store has no manifest."""
    if not file.is_file():
        raise NotFound(f"there is no file {file}")
    unusable = Invalid(f"{file} is damaged, or is not the backup of a post office; nothing was restored")
    try:
        store = LocalStore(file, expected=True, read_only=True)
    except NewerFormat:
        raise
    except HashpostError:
        raise unusable from None
    with closing(store):
        try:
            manifest = _checked(store)
        except (Invalid, NeedsRepair, NotFound):
            raise unusable from None
        if manifest and manifest.domain != domain:
            raise Invalid(f"{file} is a backup of {manifest.domain}, but this post office serves {domain}")
        yield store, manifest


def _checked(store: LocalStore) -> Manifest | None:
    if not store.is_sound():
        raise Invalid("damaged")
    names = store.space_names()
    if _MANIFEST in names:
        row = store.space(_MANIFEST).get_rows(_MANIFEST, [_MANIFEST]).get(_MANIFEST, b"")
        manifest = unversioned(VERSION, row, Manifest, "the backup")
        if manifest.digest != _digest(store):
            raise Invalid("altered")
        return manifest
    own = (BOX_PREFIX, roll.HOSTED_PREFIX)
    if not names or not all(name in (*PASSING, *_LASTING) or name.startswith(own) for name in names):
        raise Invalid("not an office's")
    return None
