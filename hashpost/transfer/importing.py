"""Filing a source's mail in an account, many messages to a transaction."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import msgspec

from delivery import headers
from hashpost.transfer.mail import Date, Failure, Mail, Source
from hashpost.transfer.tally import Tally
from hashpost.transfer.vouchers import Vouchers
from storage.account import Account, Draft, Reader, Writer
from storage.errors import Invalid
from storage.mime.summary import new_digest
from storage.replica import listing
from storage.replica.messages import prepare
from storage.threads import in_thread

BATCH_MESSAGES = 500
BATCH_BYTES = 8 << 20


class Imported(msgspec.Struct):
    imported: int = 0
    skipped: int = 0  # In the account already, or deleted in the source.
    failed: int = 0
    ignored_files: int = 0
    folders: dict[str, int] = {}  # What each one gained.
    failures: list[Failure] = []
    uploaded: bool = False  # Whether the store has it all; if not, it is safe on this device and follows.


class _Filing(msgspec.Struct):
    origin: str
    folder: str
    draft: Draft
    flags: frozenset[str]
    date: Date


class _Batch(msgspec.Struct):
    read: int = 0
    skipped: int = 0
    filings: list[_Filing] = []
    failures: list[Failure] = []


async def import_mail(
    account: Account,
    source: Source,
    tally: Tally,
    progress: Callable[[int, int], None],
    failed: Callable[[Failure], None],
) -> Imported:
    """What a run has filed stays filed if it is cut short, and the next run passes over it."""
    result, reading, done = Imported(ignored_files=source.ignored), _admitted(account, source.read()), 0

    def record(failures: list[Failure]) -> None:
        for failure in failures:
            failed(failure)
        result.failures += failures
        result.failed += len(failures)

    record(await account.write(partial(_make_folders, source.folders)))
    while (batch := await in_thread(_next_batch, reading, tally)).read:
        filed, refused = await account.write(partial(_file, batch.filings)) if batch.filings else ([], [])
        for folder in filed:
            result.folders[folder] = result.folders.get(folder, 0) + 1
        result.imported += len(filed)
        result.skipped += batch.skipped
        record(batch.failures + refused)
        done += batch.read
        progress(min(done, source.total), source.total)
    return result


def _admitted(account: Account, reading: Iterator[Mail | Failure | None]) -> Iterator[Mail | Failure | None]:
    """Is read in a thread."""
    vouchers, digests = Vouchers(account.keys), cache(lambda: account.peek(_digests))

    def is_held(data: bytes) -> bool:
        return new_digest(data).digest() in digests()

    return (vouchers.admitted(mail, is_held) if isinstance(mail, Mail) else mail for mail in reading)


def _digests(reader: Reader) -> set[bytes]:
    return {row[0] for box in reader.mailboxes() for row in listing.likenesses(reader, box)}


def _next_batch(reading: Iterator[Mail | Failure | None], tally: Tally) -> _Batch:
    batch, size = _Batch(), 0
    for mail in reading:
        batch.read += 1
        if mail is None:
            batch.skipped += 1
        elif isinstance(mail, Failure):
            batch.failures.append(mail)
        else:
            draft = prepare(mail.data)
            size += len(mail.data)
            fetched = _as_fetched(mail.data)
            for folder in mail.folders:
                if tally.match(folder, draft.summary.digest) or tally.match(folder, fetched):
                    batch.skipped += 1
                else:
                    batch.filings.append(_Filing(mail.origin, folder, draft, mail.flags, mail.date))
        if batch.read >= BATCH_MESSAGES or size >= BATCH_BYTES:
            break
    return batch


def _as_fetched(data: bytes) -> bytes:
    """The digest that the message has if it came from a provider, and so has a verdict on top."""
    digest = new_digest(headers.verdict(None))
    digest.update(data)
    return digest.digest()


def _mailbox(writer: Writer, known: dict[str, int], name: str) -> int:
    if name not in known:
        known[name] = writer.create(name)
        writer.subscribe(name, True)  # Some clients show no other folders.
    return known[name]


def _known(writer: Writer) -> dict[str, int]:
    return {box.name: box.id for box in writer.mailboxes().values()}


def _make_folders(names: list[str], writer: Writer) -> list[Failure]:
    known, refused = _known(writer), []
    for name in names:
        try:
            _mailbox(writer, known, name)
        except Invalid as error:
            refused.append(Failure(f"the folder {name[:200]}", str(error)))
    return refused


def _file(filings: list[_Filing], writer: Writer) -> tuple[list[str], list[Failure]]:
    """The folder of each message that was filed, and those that were refused."""
    known, filed, refused = _known(writer), [], []
    for filing in filings:
        try:
            mailbox = _mailbox(writer, known, filing.folder)
            writer.append(mailbox, filing.draft, filing.flags, filing.date.seconds, filing.date.zone)
        except Invalid as error:
            refused.append(Failure(filing.origin, str(error)))
        else:
            filed.append(filing.folder)
    return filed, refused
