"""Bringing a device over to an account's new keys.

The old replica may have taken a thief's writes, and nothing in it shows which those are. So a new one is
built beside it from the new generation alone, and then takes its place.
"""

import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from itertools import chain
from pathlib import Path

from storage import files, generations
from storage.backends.base import Backend
from storage.errors import Damaged, NeedsRepair, NewerFormat
from storage.keys import Keys
from storage.log.stamps import includes
from storage.mime.summary import new_digest
from storage.rekey import records
from storage.rekey.taming import is_tame, tamed
from storage.replica import (
    bodies,
    folding,
    inheriting,
    merge,
    messages,
    places,
    pushed,
    recovered,
    summaries,
)
from storage.replica.bodyfiles import FOLDER
from storage.replica.database import opens
from storage.replica.messages import Draft
from storage.replica.numbering import SLICE
from storage.replica.operations import Add, Operation, Remove
from storage.replica.places import Wanted
from storage.replica.reader import Reader
from storage.replica.replica import FILE, Replica
from storage.replica.sql import slices
from storage.replica.transaction import Transaction
from storage.replica.uidindex import load_rows
from storage.sealing import store_sealer
from storage.sync import devices, packs, problems
from storage.sync.engine import Engine

_BUILDING, _BUILT = "rejoining", "rejoined"  # Folders in the account's directory.
_AT_ONCE, _BYTES_AT_ONCE = 500, 8 << 20


def keys_of_replica(directory: Path, retired: Sequence[Keys]) -> Keys | None:
    return next((keys for keys in retired if opens(directory / FILE, keys.subkey("replica"))), None)


def build(
    directory: Path, old_keys: Keys, keys: Keys, start: Callable[[Replica], Engine], now: Callable[[], float]
) -> None:
    """Make the new replica, and leave the old one in use. `start` gives an engine for the new generation."""
    building = directory / _BUILDING
    for name in (_BUILDING, _BUILT):
        shutil.rmtree(directory / name, ignore_errors=True)
    try:
        new = Replica(building, keys.subkey("replica"), now)
        try:
            with closing(Replica(directory, old_keys.subkey("replica"), now)) as old:
                old.mending(_Rejoining(old, old_keys, start(new)).run)
        finally:
            new.close(bound_for=directory)  # Last, since the old one's closing removes all other witnesses.
    except BaseException:
        shutil.rmtree(building, ignore_errors=True)
        raise
    files.make_directory(building / FOLDER)  # Even if empty, so that it replaces the old one.
    os.rename(building, directory / _BUILT)
    files.sync_directory(directory)


def move_in(directory: Path, keys: Keys) -> None:
    """Put the replica that `build` made in the old one's place, if it has these keys. It can be repeated."""
    built = directory / _BUILT
    if opens(built / FILE, keys.subkey("replica")):
        files.remove_database(directory / FILE)
        for path in sorted(built.iterdir(), key=lambda path: path.name == FILE):
            shutil.rmtree(directory / path.name, ignore_errors=True)
            os.replace(path, directory / path.name)
        files.sync_directory(directory)
    shutil.rmtree(built, ignore_errors=True)


class _Rejoining:
    def __init__(self, old: Replica, old_keys: Keys, engine: Engine) -> None:
        self._old, self._old_keys, self._engine, self._new = old, old_keys, engine, engine.replica
        retired = generations.retired_in(engine.backend)
        self._old_store: Backend = generations.earlier(engine.backend, retired.index(old_keys))[0]

    def run(self) -> None:
        engine = self._engine
        folding.run(self._old)
        before = self._old.ledger()
        with self._old.reading() as reader, self._new.writing() as tx:
            inheriting.take_writer(tx, reader)
            if is_tame(clock := reader.meta("clock")):
                tx.observe(clock)
        lacks = engine.pull().lacks
        with self._new.reading() as reader:
            rekey = records.of(reader, self._old_keys)
        if lacks or rekey is None:  # The old replica may then be all that is left of some mail.
            raise NeedsRepair(
                "the store withholds or has altered part of the account since its rekey",
                "Run `hashpost verify ACCOUNT` on a device that has the new keys, and log in here again.",
            )
        # The old replica may be a snapshot, whose original has gone on to give out further UIDs.
        if not includes(before.applied, rekey.marks.get(before.writer, "")):
            self._new.renew()
        own = self._replay(rekey)
        engine.downloader.describe(engine.check)
        self._take_bodies(own)
        with self._old.reading() as reader, self._new.writing() as tx:
            if tx.meta("writer") == before.writer:
                inheriting.take_numbering(tx, reader)
            if record := devices.active(tx).get(tx.meta("writer")):
                devices.publish(tx, record)  # After its changes, so that the others know when they have them.

    def _replay(self, rekey: records.Rekey) -> set[str]:
        """Do again what this device did. Returns the messages that it filed or expunged."""
        named: set[str] = set()
        with self._old.reading() as reader, self._new.writing() as tx:
            late: list[list[Operation]] = [[flag] for flag in inheriting.late_flags(tx, reader)]
            for group in chain(late, pushed.since(reader, rekey.marks)):
                if kept := [tamed(one, tx.stamp) for one in group if not records.is_of_one_generation(one)]:
                    tx.emit(*kept)
                    merge.apply(tx, kept)
                for one in kept:
                    if listing := one if isinstance(one, Add) else isinstance(one, Remove) and one.expunged:
                        named.update(entry.message for entry in listing.entries)
            unknown = _unknown(tx, reader)
            # What was here before the rekey is as good as anything that the rekey took over. And with no
            # record left of which mail is this device's own, none may be dropped.
            older = places.cached_before(reader.db, unknown, rekey.time)
            found = older if pushed.reaches(reader, rekey.marks) else unknown
            named.update(_recover(tx, reader, found))
        if len(found) < len(unknown):
            self._engine.problems.report(problems.left_behind(len(unknown) - len(found)))
        return named

    def _take_bodies(self, own: set[str]) -> None:
        """Those that are cached, and those that only this device's own changes speak of."""
        nums = {*self._old.query(places.cached), *(one.num for one in self._old.query(places.by_id, own))}
        drafts, size = [], 0
        for some in slices(sorted(nums), _AT_ONCE):
            held = self._old.query(places.located, some)
            standings = self._new.query(places.standings, [one.id for one in held])
            digests = _digests(self._new, (one.id for one in held))
            for one, standing in zip(held, standings, strict=True):
                is_wanted = standing.is_filed or (one.id in own and not standing.is_placed)
                if (
                    is_wanted
                    and not standing.is_cached
                    and (draft := self._draft(one, digests.get(one.id), is_stored=bool(standing.is_safe)))
                ):
                    drafts.append(draft)
                    size += draft.summary.size
                if size >= _BYTES_AT_ONCE or len(drafts) >= _AT_ONCE:
                    self._store(drafts)
                    drafts, size = [], 0
        self._store(drafts)

    def _draft(self, one: Wanted, digest: bytes | None, is_stored: bool) -> Draft | None:
        """`digest` is what the new generation says of the message, if anything."""
        with self._old.reading() as reader:
            if not reader.is_described(one.num):
                return None
            summary = summaries.get(reader.db, one.num)
            body = bodies.located(reader.db, [one.num]).get(one.num)
            data = None if body is None else bodies.joined(bodies.chunks(body))
        if data is None and one.pack and not is_stored:
            source = packs.PackReader(
                self._old_store, store_sealer(self._old_keys), one.pack, one.start + one.length
            )
            source.digests[one.id] = summary.digest
            with suppress(Damaged, NewerFormat):
                data = bodies.joined(bodies.chunks(list(source.frames(one.id, one.start, one.length))))
        if data is not None and new_digest(data).digest() == (digest or summary.digest):
            return messages.drafted(summary, bodies.from_bytes(self._new.bodies, data), one.id)
        return None if digest or is_stored else Draft(one.id, summary, [])

    def _store(self, drafts: Sequence[Draft]) -> None:
        with self._new.writing(durable=False) as tx:
            for draft in drafts:
                if draft.body:
                    messages.store(tx.db, draft.id, draft, tx.now)
                else:  # So that `verify` names it, and a backup can give it back.
                    num = messages.numbers(tx.db, [draft.id])[draft.id]
                    messages.describe(tx.db, [(num, draft.summary)])


def _digests(replica: Replica, ids: Iterable[str]) -> dict[str, bytes]:
    known = {one.num: one.id for one in replica.query(places.by_id, ids)}
    found = replica.query(summaries.by_digest, list(known))
    return {known[num]: digest for digest, nums in found.items() for num in nums}


def _unknown(tx: Transaction, old: Reader) -> list[int]:
    """The messages that the old replica shows, and of which the new one has not heard."""
    found: set[int] = set()
    for mailbox in old.mailboxes():
        for uids in slices(old.uids(mailbox), SLICE):
            rows = load_rows(old.db, mailbox, uids)
            known = tx.known_entries([row.id for row in rows])
            ids = messages.ids(old.db, (row.message for row in rows if row.id not in known))
            standings = zip(ids, places.standings(tx.db, list(ids.values())), strict=True)
            found.update(num for num, one in standings if not (one.is_filed or one.is_placed))
    return sorted(num for num in found if old.is_described(num))


def _recover(tx: Transaction, old: Reader, nums: Sequence[int]) -> list[str]:
    """File them in `Recovered`, without flags. Returns their ids."""
    ids = messages.ids(old.db, nums)
    for some in slices(nums, SLICE):
        entries = [recovered.entry(ids[num], summaries.get(old.db, num), int(tx.now)) for num in some]
        merge.perform(tx, Add(recovered.folder(tx), entries))
    return list(ids.values())
