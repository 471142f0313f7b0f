"""What a user does to an account. Each deed changes the replica and queues the operations that repeat it."""

from array import array
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import groupby

import msgspec

from storage.errors import AlreadyExists, Invalid, TooLarge
from storage.limits import MAX_KEYWORDS
from storage.replica import deeds, expunged, folders, merge, messages, sent, summaries, sweeps
from storage.replica import flags as flag_rules
from storage.replica.deeds import Deed, Record
from storage.replica.messages import Draft
from storage.replica.numbering import SLICE
from storage.replica.operations import Add, Entry, Expunged, Flag, Remove, derived_id, random_id, sent_copy_id
from storage.replica.reader import SUBSCRIPTIONS
from storage.replica.sql import AMONG, Connection, among, column, slices
from storage.replica.transaction import Transaction
from storage.replica.uidindex import KEPT, Row, find_rows, load_rows

_OPERATION_SIZE = 400 << 10
_MOST_SWEEPS = 32  # That wait to be folded. Each makes every entry slower to read.


class Arrival(msgspec.Struct):
    draft: Draft
    flags: Collection[str] = ()
    received: int | None = None
    zone: int = 0


class Writer(Transaction):
    def __init__(self, db: Connection, now: float) -> None:
        super().__init__(db, now)
        self._deeds: list[Deed] = []
        self._explained = db.total_changes  # With the rows that these deeds have changed.

    def as_record(self) -> Record | None:
        """For the journal, unless rows have changed in any other way. Call it before `finish`."""
        return Record(self.now, self._deeds) if self._explained == self.db.total_changes else None

    def append(
        self,
        mailbox: int,
        draft: Draft,
        flags: Iterable[str] = (),
        received: int | None = None,
        zone: int = 0,
        token: bytes | None = None,
    ) -> int | None:
        """File a message and return its UID.

        Devices that file the same bytes in the same folder with the same `token` make one entry. The result
        is None if that entry was made before, even if it has since been moved or expunged.
        """
        entry, message = random_id(), draft.id
        if token is not None:
            entry = self.entry_id(mailbox, token, draft.summary.digest)
            message = derived_id("message", entry)
            if self.known_entries([entry]):
                return None
        replaced: list[Row] = []
        if "\\Sent" in self.mailbox(mailbox).use and draft.summary.message_id:
            # The client's own copy replaces the one that `file_sent` made, and takes over its keywords.
            replaced = sent.replaced(self.db, self._with_message_id(mailbox, draft), draft)
            flags = [*flags, *(keyword for row in replaced for keyword in flag_rules.keywords(row.flags))]
        uid = self._file(mailbox, entry, message, Arrival(draft, list(flags), received, zone))
        if replaced:
            self.emit(self._take(mailbox, replaced))
        return uid

    def append_all(self, mailbox: int, arrivals: Iterable[Arrival]) -> list[int | Invalid]:
        """Like `append` for each, in far fewer statements. Returns each one's UID, or why it is refused."""

        def is_routine(one: Arrival) -> bool:
            box = self.mailbox(mailbox)
            known = (flag in flag_rules.SYSTEM.values() or flag in box.keywords for flag in one.flags)
            return "\\Sent" not in box.use and all(known)

        results: list[int | Invalid] = []
        for routine, run in groupby(arrivals, is_routine):
            if routine:
                new = [(self._entry(mailbox, random_id(), one.draft.id, one), one.draft) for one in run]
                widest = 150 + max(len(entry.flags) for entry, _ in new)
                for some in slices(new, max(1, _OPERATION_SIZE // widest)):
                    results += self._file_all(mailbox, some)
                continue
            for one in run:
                try:
                    results.append(self.append(mailbox, *msgspec.structs.astuple(one)) or 0)
                except Invalid as error:
                    results.append(error)
        return results

    def entry_id(self, mailbox: int, token: bytes, digest: bytes) -> str:
        """The id that `append` gives to a message with that digest."""
        return derived_id("entry", folders.home(self, mailbox)[1].id, token.hex(), digest.hex())

    def fitting(self, mailbox: int, keywords: Iterable[str]) -> list[str]:
        """Hashpost's own `keywords`, or none if the mailbox has no room for them: they never hold mail up."""
        try:
            return self._spelled(mailbox, keywords)
        except TooLarge:
            return []

    def file_sent(self, draft: Draft, keywords: Iterable[str] = ()) -> int | None:
        """File a copy of submitted mail in Sent. If the client's own is there, that gets `keywords`."""
        boxes = self.mailboxes().values()
        mailbox = (
            next((box.id for box in boxes if "\\Sent" in box.use), None)
            or next((box.id for box in boxes if box.name == "Sent"), None)
            or self.create("Sent", "\\Sent")
        )
        entry, keywords = sent_copy_id(draft.id), self.fitting(mailbox, keywords)
        copies = sent.copies(self.db, self._with_message_id(mailbox, draft), draft)
        if copies or self.known_entries([entry]):
            self.set_flags(mailbox, [row.uid for row in copies], keywords)
            return None
        return self._file(mailbox, entry, draft.id, Arrival(draft, [flag_rules.SEEN, *keywords]))

    def keep(self, draft: Draft) -> str:
        """Hold a message on all devices, in no folder, until it is released."""
        entry = random_id()
        self._file(KEPT, entry, draft.id, Arrival(draft))
        return entry

    def release(self, kept: str) -> None:
        merge.perform(self, Remove([kept]))

    def _entry(self, mailbox: int, entry: str, message: str, one: Arrival) -> Entry:
        text, now = flag_rules.text(self._spelled(mailbox, one.flags)), int(self.now)
        received = now if one.received is None else one.received
        return Entry(entry, message, one.draft.summary.size, received, one.zone, now, text)

    def _file(self, mailbox: int, entry: str, message: str, one: Arrival) -> int:
        return self._file_all(mailbox, [(self._entry(mailbox, entry, message, one), one.draft)])[0]

    def _file_all(self, mailbox: int, new: Sequence[tuple[Entry, Draft]]) -> range:
        (num, folder), before = folders.home(self, mailbox), self.db.total_changes
        uids, (entry, draft) = deeds.file(self, mailbox, num, folder, new), new[0]
        if len(new) == 1 and (draft.staged is None or draft.staged.folder is self.db.bodies):
            self._deeds.append(deeds.filing(folder, entry, draft))
            self._explained += self.db.total_changes - before
        return uids

    def _with_message_id(self, mailbox: int, draft: Draft) -> list[Row]:
        same = among(summaries.with_message_id(self.db, draft.summary.message_id))
        ids = column(self.db, f"SELECT id FROM entry INDEXED BY entry_by_message WHERE message {AMONG}", same)
        return find_rows(self.db, ids).get(mailbox, [])

    def _spelled(self, mailbox: int, flags: Iterable[str]) -> list[str]:
        known = self.mailbox(mailbox).keywords
        result = flag_rules.spelled(flags, known)
        new = {flag for flag in result if flag[0] != "\\"}.difference(known)
        if new and len(known) + len(new) > MAX_KEYWORDS:
            raise TooLarge(f"a mailbox has at most {MAX_KEYWORDS} keywords")
        return result

    def _rows(self, mailbox: int, uids: Iterable[int]) -> Iterator[Sequence[Row]]:
        """The entries that exist, in UID order, in groups whose operations fit a batch.

        An array is taken to be in order: to sort a million would take 70 MB, and hold up every thread.
        """
        for some in slices(uids if isinstance(uids, array) else sorted(set(uids)), SLICE):
            if rows := load_rows(self.db, mailbox, some):
                widest = 150 + max(len(row.flags) + 3 * len(row.stamps) for row in rows)
                yield from slices(rows, max(1, _OPERATION_SIZE // widest))

    def rule(self, mailbox: int, add: Iterable[str], remove: Iterable[str], replace: bool) -> flag_rules.Rule:
        return flag_rules.Rule(tuple(self._spelled(mailbox, add)), tuple(map(str.lower, remove)), replace)

    def sweep(
        self, mailbox: int, rule: flag_rules.Rule, bounds: list[int], census: Mapping[str, int]
    ) -> bool:
        """Change flags in a time that does not depend on the number of entries, unless too many sweeps wait.

        `census` counts the entries within `bounds` (see `Sweep`) by the flags that they have now.
        """
        if sweeps.count(self.db) >= _MOST_SWEEPS:
            return False
        if any(rule.after(flags) != flags for flags in census):
            self.index.sweep(mailbox, self.stamp(), rule, bounds, census)
            self._queued = True
        return True

    def set_flags(
        self,
        mailbox: int,
        uids: Iterable[int],
        add: Iterable[str] = (),
        remove: Iterable[str] = (),
        replace: bool = False,
        unchanged_since: int | None = None,
    ) -> tuple[list[int], list[int]]:
        """Returns the UIDs whose flags changed, and those refused as changed since (RFC 7162, 3.1.3)."""
        rule = self.rule(mailbox, add, remove, replace)
        changed: list[int] = []
        refused: list[int] = []
        stamp, before = "", self.db.total_changes
        for rows in self._rows(mailbox, uids):
            if unchanged_since is not None:
                refused += [row.uid for row in rows if row.modseq > unchanged_since]
                rows = [row for row in rows if row.modseq <= unchanged_since]
            for group in merge.alike(rows):
                on, off = rule.difference(group[0].flags)
                if on or off:
                    stamp = stamp or self.stamp()
                    self.emit(flag := Flag(stamp, [row.id for row in group], on, off))
                    self._deeds.append(flag)
                    after = flag_rules.change(group[0].flags, group[0].stamps, stamp, on, off)
                    self.index.reflag(mailbox, group, *after)
                    changed += [row.uid for row in group]
        self._explained += self.db.total_changes - before
        return sorted(changed), refused

    def expunge(self, mailbox: int, uids: Iterable[int], only_deleted: bool = False) -> list[int]:
        removed: list[int] = []
        folder = folders.home(self, mailbox)[1]
        for rows in self._rows(mailbox, uids):
            if rows := [row for row in rows if not only_deleted or flag_rules.DELETED in row.flags]:
                remove = self._take(mailbox, rows)
                remove.expunged = Expunged(int(self.now), folder, self._remember(mailbox, rows))
                self.emit(remove)
                removed += [row.uid for row in rows]
        return removed

    def _remember(self, mailbox: int, rows: Sequence[Row]) -> list[Entry]:
        if "\\Drafts" in self.mailbox(mailbox).use:
            # Clients save a draft again and again. A version that is replaced before its upload is not kept.
            query = f"SELECT num FROM message WHERE num {AMONG} AND pack NOT NULL"
            stored = set(column(self.db, query, among(row.message for row in rows)))
            rows = [row for row in rows if row.message in stored]
        expunged.note(self.db, self.now, rows)
        ids = messages.ids(self.db, (row.message for row in rows))
        return [Entry(r.id, ids[r.message], r.size, r.received, r.zone, 0, r.flags) for r in rows]

    def _take(self, mailbox: int, rows: Sequence[Row]) -> Remove:
        remove = Remove([row.id for row in rows])
        self.index.take(mailbox, rows)
        merge.bury(self, remove.entries)
        return remove

    def copy(self, source: int, uids: Iterable[int], target: int) -> tuple[list[int], list[int]]:
        """Returns the UIDs that were found, and those of their copies."""
        return self._transfer(source, uids, target, move=False)

    def move(self, source: int, uids: Iterable[int], target: int) -> tuple[list[int], list[int]]:
        return self._transfer(source, uids, target, move=True)

    def _transfer(
        self, source: int, uids: Iterable[int], target: int, move: bool
    ) -> tuple[list[int], list[int]]:
        folders.home(self, source)
        (num, folder), now = folders.home(self, target), int(self.now)
        old: list[int] = []
        new: list[int] = []
        for rows in self._rows(source, uids):
            # Two devices that run the same filter make the same move, which must not double the message.
            fresh = [derived_id(row.id, folder.id) if move else random_id() for row in rows]
            if move and (taken := self.known_entries(fresh)):
                fresh = [random_id() if entry in taken else entry for entry in fresh]
            texts = {
                f: flag_rules.text(self._spelled(target, f.split())) for f in {row.flags for row in rows}
            }
            ids = messages.ids(self.db, (row.message for row in rows))
            copies = [
                Row(0, 0, entry, num, r.message, r.size, r.received, r.zone, now, texts[r.flags], r.stamps)
                for entry, r in zip(fresh, rows, strict=True)
            ]
            entries = [Entry(c.id, ids[c.message], c.size, c.received, c.zone, now, c.flags) for c in copies]
            # With their stamps, so that a change on its way from another device takes its right place.
            history = flag_rules.changes((c.id, c.flags, c.stamps) for c in copies if c.stamps)
            removal = [self._take(source, rows)] if move else []
            self.emit(*history, Add(folder, entries), *removal)
            old += [row.uid for row in rows]
            new += self.index.place(target, copies)
        return old, new

    def create(self, name: str, use: str = "") -> int:
        """Make one mailbox. Its parents need not exist."""
        return folders.create(self, name, use)

    def rename(self, old: str, new: str) -> None:
        """Rename a mailbox and those below it. INBOX stays, and its messages move (RFC 9051, 6.3.6)."""
        if folders.canonical(old) != "INBOX":
            folders.rename(self, old, new)
        elif folders.canonical(new) == "INBOX":
            raise AlreadyExists("a mailbox of that name exists")
        else:
            inbox = folders.named(self, "INBOX")
            target = self.create(new)
            for some in slices(self.ordered_uids(inbox), SLICE):
                self.move(inbox, some, target)

    def delete(self, mailbox: int) -> None:
        """Delete a mailbox and its messages, but not the mailboxes below it."""
        if self.mailbox(mailbox).name == "INBOX":
            raise Invalid("INBOX cannot be deleted")
        for some in slices(self.ordered_uids(mailbox), SLICE):
            self.expunge(mailbox, some)
        folders.delete(self, mailbox)

    def set_first_recent(self, mailbox: int, uid: int) -> None:
        self.db.execute("UPDATE mailbox SET recent = ? WHERE id = ?", (uid, mailbox))

    def subscribe(self, name: str, on: bool) -> None:
        name = folders.checked(name) if on else folders.canonical(name)
        if on != (self.record(SUBSCRIPTIONS, name) is not None):
            self.put_record(SUBSCRIPTIONS, name, b"" if on else None)
