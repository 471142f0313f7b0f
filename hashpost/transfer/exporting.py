"""Writing an account's mail to a target, in clear."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import msgspec

from hashpost.transfer import endings
from hashpost.transfer.mail import Date, Failure
from hashpost.transfer.target import FolderWriter, Target
from storage.account import Account, Reader
from storage.errors import Damaged, Invalid, Unavailable
from storage.replica.uidindex import Row
from storage.search.reading import batches
from storage.threads import in_thread

BATCH_MESSAGES = 500
BATCH_BYTES = 8 << 20


class Exported(msgspec.Struct):
    exported: int = 0
    failed: int = 0
    folders: dict[str, int] = {}
    failures: list[Failure] = []
    omissions: list[str] = []  # Signs that the account has more mail than its folders show.


async def export_mail(
    account: Account,
    target: Target,
    progress: Callable[[int, int], None],
    failed: Callable[[Failure], None],
) -> Exported:
    """The folders as they were at the start, so that a message moved meanwhile is written once.

    If the store fails, all that this device holds is still written, and then `Unavailable` is raised.
    """
    folders, notes = await account.read(lambda reader: (_listing(reader), endings.notes(reader)))
    result, total = Exported(), sum(map(len, folders.values()))

    outage: Unavailable | None = None

    def record(origin: str, reason: str) -> None:
        result.failures.append(Failure(origin, reason))
        result.failed += 1
        failed(result.failures[-1])

    for name, entries in folders.items():
        writer = await in_thread(_start, target, name, entries)
        if writer.left_out:
            reason = (
                f"a Maildir folder has room for 26 keywords; --format mbox keeps {writer.left_out[0]} too"
            )
            record(f"{len(writer.left_out)} keywords of {name}", reason)
        result.folders[name] = 0
        for batch in batches(((entry, entry.size) for entry in entries), BATCH_BYTES, BATCH_MESSAGES):
            messages = [entry.message for entry in batch]
            try:
                with suppress(Damaged):  # The messages that it touches are named one by one below.
                    if outage is None:
                        await account.fetch(messages)
            except Unavailable as error:
                outage = error
            bodies = await account.read(partial(Reader.bodies, messages=messages))
            for entry in batch:
                try:
                    if entry.message not in bodies and outage is None:
                        bodies[entry.message] = await account.content(entry.message)
                except (Damaged, Invalid) as error:
                    record(f"{name}, UID {entry.uid}", str(error))
            written = await in_thread(_write, writer, batch, bodies, notes)
            result.folders[name] += written
            result.exported += written
            progress(min(result.exported + result.failed, total), total)
    await in_thread(target.finish)
    if outage is not None:
        raise Unavailable(f"it has the {result.exported:,} of {total:,} messages that were at hand; {outage}")
    return result


def _listing(reader: Reader) -> dict[str, list[Row]]:
    return dict(sorted((box.name, reader.rows(box.id)) for box in reader.mailboxes().values()))


def _start(target: Target, name: str, entries: list[Row]) -> FolderWriter:
    flags = {flag for text in {entry.flags for entry in entries} for flag in text.split()}
    return target.folder(name, sorted(flag for flag in flags if flag[0] != "\\"))


def _write(writer: FolderWriter, batch: list[Row], bodies: dict[int, bytes], notes: dict[int, bytes]) -> int:
    present = [entry for entry in batch if entry.message in bodies]
    for entry in present:
        date = Date(entry.received, entry.zone)
        data = endings.as_it_came(bodies[entry.message], notes.get(entry.message))
        writer.add(f"M{entry.uid}", data, frozenset(entry.flags.split()), date)
    return len(present)
