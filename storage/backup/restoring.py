"""Adding to an account all that a backup has and the account lacks."""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from pathlib import Path

import msgspec

from storage.backends.base import Backend
from storage.backup.file import contents
from storage.errors import Damaged
from storage.keys import Keys
from storage.log.log import Log
from storage.rekey import records
from storage.replica import (
    folders,
    levels,
    listing,
    merge,
    messages,
    numbering,
    operations,
    places,
    recovered,
    summaries,
)
from storage.replica.messages import Draft
from storage.replica.operations import (
    KEPT_FOLDER,
    Add,
    Entry,
    Flag,
    Folder,
    Forget,
    Operation,
    Place,
    Put,
    Remove,
)
from storage.replica.replica import Replica
from storage.replica.transaction import Transaction
from storage.sealing import Sealer, store_sealer
from storage.search.reading import batches
from storage.sync import audit, packs
from storage.sync.engine import Engine, Progress

_BATCH_BYTES = 16 << 20


class Restored(msgspec.Struct):
    restored: int = 0  # Put back in their folders.
    repaired: int = 0  # Still in their folders, but with no body left in the store.
    recovered: int = 0  # Put in `Recovered`.
    unreadable: int = 0  # Wanted, and damaged in the backup.
    complete: bool = True  # Whether all of the backup's description of the account could be read.


def restore(
    engine: Engine,
    backup: Backend,
    scratch: Path,
    key: bytes,
    everything: bool,
    progress: Progress,
    retired: Keys | None = None,
) -> Restored:
    """`everything` includes mail that was expunged before the backup was last brought up to date.

    `retired` are the backup's keys, if the account has been rekeyed since.
    """
    sealer = store_sealer(retired) if retired else engine.sealer
    audit.verify(engine, progress, recover=False)  # To learn which bodies the store has lost.
    with closing(Replica(scratch, key)) as past:
        complete = not Log(backup, sealer, past).pull().lacks
        state = [operation for group in past.dump() for operation in operations.decode(group)]
    state = [one for one in state if not (retired and records.is_of_one_generation(one))]
    restoring = _Restoring(engine, backup, sealer, state, progress)
    result = restoring.run(everything or not complete)
    result.complete &= complete
    engine.push()
    return result


class _Restoring:
    def __init__(
        self, engine: Engine, backup: Backend, sealer: Sealer, state: list[Operation], progress: Progress
    ) -> None:
        self._sealer = sealer
        self._engine, self._replica, self._backup = engine, engine.replica, backup
        self._state, self._progress, self._result = state, progress, Restored()
        self._entries = [(one.folder, e) for one in state if isinstance(one, Add) for e in one.entries]
        self._places: dict[str, set[tuple[str, int, int]]] = {}
        self._measures: dict[str, tuple[int, bytes]] = {}  # The size and digest of each message.
        for place in (one for one in state if isinstance(one, Place)):
            for message, start, length in place.places:
                self._places.setdefault(message, set()).add((place.pack, start, length))
        self._described = {
            *self._places,
            *(m for one in state if isinstance(one, Forget) for m in one.messages),
        }
        for pack, _, members in contents(backup, sealer, progress):
            for member in members:
                self._places.setdefault(member.message, set()).add((pack, member.start, member.length))
                self._measures[member.message] = member.summary.size, member.summary.digest

    def run(self, everything: bool) -> Restored:
        with self._replica.writing() as tx:
            self._restore_folders_and_records(tx)
        self._repair_bodies()
        added = self._restore_entries()
        with self._replica.writing() as tx:
            self._restore_histories(tx, added)
        # A backup that was cut short has packs that it does not describe.
        self._recover(self._measures.keys() - self._described)
        self._result.complete = not self._result.recovered
        if everything:
            self._recover(self._measures.keys())
        return self._result

    def _read(self, message: str) -> Draft | None:
        for pack, start, length in self._places.get(message, ()):
            source = packs.PackReader(self._backup, self._sealer, pack, start + length)
            with suppress(Damaged):
                return messages.from_frames(message, list(source.frames(message, start, length)))
        self._result.unreadable += 1
        return None

    def _batches(self, ids: list[str]) -> Iterator[list[tuple[int, Draft]]]:
        """Messages with their places in `ids`. Each batch goes to the store before the next is read."""
        sized = [(at, 4096 + self._measures.get(message, (0,))[0]) for at, message in enumerate(ids)]
        for batch in batches(sized, _BATCH_BYTES):
            yield [(at, draft) for at in batch if (draft := self._read(ids[at]))]
            self._progress(batch[-1] + 1, len(ids))
            self._engine.make_room()

    def _restore_folders_and_records(self, tx: Transaction) -> None:
        present = {folder.id: folder for folder in folders.known(tx.db).values()}
        for one in self._state:
            if isinstance(one, Folder) and one.live:
                if one.id not in present or one.stamp > present[one.id].stamp:
                    merge.perform(tx, one)
                folders.revive(tx, one)
            elif isinstance(one, Put) and one.space not in (levels.DEVICES, levels.RETIRED):
                stamp = tx.record_stamp(one.space, one.key)  # Empty for what every account starts with.
                removes = one.value is None and stamp and tx.record(one.space, one.key) is not None
                if one.stamp > stamp and not removes:
                    merge.perform(tx, one)
        numbering.settle(tx)

    def _repair_bodies(self) -> None:
        """A lost message may be in the backup under another id, if it was undeleted since."""
        nums, by_digest = self._replica.query(places.lost), {d: one for one, (_, d) in self._measures.items()}
        ids = self._replica.query(messages.ids, nums)
        sources = {message: message for message in ids.values() if message in self._places}
        for digest, same in self._replica.query(summaries.by_digest, nums).items():
            sources |= {
                ids[num]: by_digest[digest] for num in same if digest in by_digest and ids[num] not in sources
            }
        lost = list(sources)
        for batch in self._batches(list(sources.values())):
            with self._replica.writing() as tx:
                for at, draft in batch:
                    messages.store(tx.db, lost[at], draft, tx.now)
                numbering.settle(tx)
            self._result.repaired += len(batch)

    def _missing(self) -> Iterator[tuple[Folder, Entry]]:
        """An entry that is gone is not missing if its message was moved, or has been brought back already."""
        ids = {entry.id for _, entry in self._entries}
        with self._replica.reading() as reader:
            live, known = listing.digests(reader), reader.known_entries(list(ids))
        others = Counter(digest for entry, digest in live.items() if entry not in ids)
        for folder, entry in self._entries:
            if entry.id not in known:
                yield folder, entry
            elif entry.id not in live and folder.id != KEPT_FOLDER.id:
                digest = self._digest(entry.message)
                if digest and others[digest]:
                    others[digest] -= 1
                else:
                    yield folder, entry

    def _digest(self, message: str) -> bytes | None:
        if message not in self._measures and (draft := self._read(message)):
            return draft.summary.digest
        return self._measures.get(message, (0, None))[1]

    def _restore_entries(self) -> set[str]:
        """Returns those that the account had never heard of, which keep their ids."""
        missing, added = list(self._missing()), set()
        for batch in self._batches([entry.message for _, entry in missing]):
            with self._replica.writing() as tx:
                for at, draft in batch:
                    folder, entry = missing[at]
                    if tx.known_entries([entry.id]):
                        recovered.bring_back(tx, folder, entry, draft)
                    else:
                        messages.store(tx.db, entry.message, draft, tx.now)
                        merge.perform(tx, Add(folder, [entry]))
                        added.add(entry.id)
                    self._result.restored += folder.id != KEPT_FOLDER.id
                numbering.settle(tx)
        return added

    def _restore_histories(self, tx: Transaction, added: set[str]) -> None:
        """So that a device which has been away since before the backup does not undo what it holds."""
        for one in self._state:
            if isinstance(one, Flag) and (entries := [entry for entry in one.entries if entry in added]):
                merge.perform(tx, msgspec.structs.replace(one, entries=entries))
            elif isinstance(one, Remove) and (unheard := set(one.entries) - tx.known_entries(one.entries)):
                merge.perform(tx, Remove(sorted(unheard)))

    def _recover(self, ids: Collection[str]) -> None:
        with self._replica.reading() as reader:
            live = set(listing.digests(reader).values())
        rest = {
            digest: one for one, (_, digest) in self._measures.items() if one in ids and digest not in live
        }
        for batch in self._batches(list(rest.values())):
            with self._replica.writing() as tx:
                for _, draft in batch:
                    was = recovered.entry(draft.id, draft.summary, int(tx.now))
                    recovered.bring_back(tx, recovered.folder(tx), was, draft)
                numbering.settle(tx)
            self._result.recovered += len(batch)
