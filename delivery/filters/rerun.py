"""Running a script on mail that is in a folder already. Flags are added to it, and none is taken away."""

from collections.abc import AsyncIterator
from functools import partial

import msgspec

from delivery.filters import deciding
from delivery.filters.deciding import Decision
from delivery.sieve.checking import Script
from storage.account import Account, Reader, Writer
from storage.mime.charsets import decode_words
from storage.mime.headers import FieldReader
from storage.mime.summary import Summary
from storage.replica import summaries
from storage.replica.sql import slices
from storage.replica.uidindex import Row, load_rows

_BATCH = 200
_SUBJECT = FieldReader([b"subject"])


class Decided(msgspec.Struct, frozen=True):
    uid: int
    subject: str
    decision: Decision


class _NotCached(Exception):
    pass


def subject_of(summary: Summary) -> str:
    return " ".join(decode_words(_SUBJECT(summary.header).get(b"subject", [b""])[0][:1000]).split())[:200]


async def decisions(account: Account, script: Script, mailbox: int, own: str) -> AsyncIterator[list[Decided]]:
    """In batches. A body is fetched from the store only if the script comes to read it."""

    def decide(uids: list[int], reader: Reader) -> tuple[list[Decided], list[Row]]:
        decided, uncached, boxes = [], [], reader.mailboxes()
        for row in load_rows(reader.db, mailbox, uids):
            summary = summaries.get(reader.db, row.message)
            message = deciding.message_of(summary, partial(_read, reader, row.message), own)
            try:
                decision = deciding.decide(script, message, boxes, deciding.marks_among(row.flags.split()))
            except _NotCached:
                uncached.append(row)
            else:
                decided.append(Decided(row.uid, subject_of(summary), decision))
        return decided, uncached

    for some in slices(await account.read(lambda reader: [row.uid for row in reader.rows(mailbox)]), _BATCH):
        uids = list(some)
        while uids:
            decided, uncached = await account.read(partial(decide, uids))
            yield decided
            if uids := [row.uid for row in uncached]:
                await account.fetch([row.message for row in uncached])


def _read(reader: Reader, message: int, start: int, end: int) -> bytes:
    if (data := reader.content(message, start, end)) is None:
        raise _NotCached
    return data


class Rerun:
    """Carries decisions out. A folder gets no copy of a message that it held before the run began."""

    def __init__(self, mailbox: int) -> None:
        self._mailbox = mailbox
        self._held: dict[int, dict[int, list[int]]] = {}  # By mailbox and size, the messages in it.

    def apply(self, decided: list[Decided], writer: Writer) -> None:
        source = self._mailbox
        rows = {row.uid: row for row in load_rows(writer.db, source, [one.uid for one in decided])}
        for one in decided:
            if one.uid not in rows or one.decision == deciding.unfiltered(one.decision.failure):
                continue
            targets = deciding.targets(writer, one.decision, source)
            lacking = [
                box for box in targets if box != source and not self._holds(writer, box, rows[one.uid])
            ]
            final = source if source in targets else (lacking or list(targets))[-1]
            for box in lacking:
                if box != final:
                    _flag(writer, box, writer.copy(source, [one.uid], box)[1], targets[box])
            uids = [one.uid] if final == source else writer.move(source, [one.uid], final)[1]
            _flag(writer, final, uids, targets[final])

    def _holds(self, reader: Reader, mailbox: int, row: Row) -> bool:
        if mailbox not in self._held:
            self._held[mailbox] = {}
            for held in reader.rows(mailbox):
                self._held[mailbox].setdefault(held.size, []).append(held.message)
        return any(
            other == row.message
            or (
                reader.is_described(other)
                and summaries.get(reader.db, other).digest == summaries.get(reader.db, row.message).digest
            )
            for other in self._held[mailbox].get(row.size, ())
        )


def _flag(writer: Writer, mailbox: int, uids: list[int], flags: list[str]) -> None:
    if flags:
        writer.set_flags(mailbox, uids, writer.fitting(mailbox, flags))
