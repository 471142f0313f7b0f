"""Filing a source's mail in an account, many messages to a transaction."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import msgspec

from delivery import headers
from hashpost.transfer import endings
from hashpost.transfer.mail import Date, Failure, Mail, Reading, Source
from hashpost.transfer.tally import Tally
from hashpost.transfer.vouchers import Vouchers
from storage.account import Account, Draft, Writer
from storage.errors import Invalid
from storage.mime.summary import new_digest
from storage.replica import bodies, folders
from storage.replica.messages import prepare
from storage.replica.writer import Arrival
from storage.threads import in_thread

BATCH_MESSAGES = 500
BATCH_BYTES = 8 << 20
_WRITERS = 3  # Threads that write large messages to their files, and wait for the disk.

_Drafting = Callable[[bytes], Future[Draft]]


class Imported(msgspec.Struct):
    imported: int = 0
    skipped: int = 0  # In the account already, or deleted in the source.
    failed: int = 0
    ignored_files: int = 0
    folders: dict[str, int] = {}  # What each one gained.
    failures: list[Failure] = []
    uploaded: bool = False  # Whether the store has it all; if not, it is safe on this device and follows.
    warnings: list[str] = []
    dry_run: bool = False  # If so, the counts are of what would be done.


class _Filing(msgspec.Struct):
    origin: str
    folder: str
    draft: Future[Draft]
    flags: frozenset[str]
    date: Date
    note: bytes | None  # See `endings`.


class _Batch(msgspec.Struct):
    read: int = 0
    skipped: int = 0
    filings: list[_Filing] = []
    failures: list[Failure] = []
    sizes: list[tuple[bytes, int]] = []  # See `Tally.keep_sizes`.
    planned: list[str] = []  # In a dry run, the folder of each filing.


async def import_mail(
    account: Account,
    source: Source,
    tally: Tally,
    progress: Callable[[int, int], None],
    failed: Callable[[Failure], None],
    dry_run: bool = False,
) -> Imported:
    """What a run has filed stays filed if it is cut short, and the next run passes over it."""
    result, done = Imported(ignored_files=source.ignored, dry_run=dry_run), 0
    reading = _admitted(account, source.read(), tally)

    def record(failures: list[Failure]) -> None:
        for failure in failures:
            failed(failure)
        result.failures += failures
        result.failed += len(failures)

    def file(batch: _Batch, writer: Writer) -> tuple[list[str], list[Failure]]:
        tally.keep_sizes(writer, batch.sizes)
        return _file(batch.filings, writer)

    names = [tally.home(name) for name in source.folders]
    if dry_run:
        result.folders = dict.fromkeys(names, 0)
    else:
        record(await account.write(partial(_make_folders, names)))
    pool = ThreadPoolExecutor(_WRITERS, "import")  # Its threads end when it is dropped.
    draft = None if dry_run else partial(_draft, pool, account)
    while (batch := await in_thread(_next_batch, reading, tally, draft)).read:
        filed, refused = batch.planned, list[Failure]()
        if not dry_run and (batch.filings or batch.sizes):
            filed, refused = await account.write(partial(file, batch))
        for folder in filed:
            result.folders[folder] = result.folders.get(folder, 0) + 1
        result.imported += len(filed)
        result.skipped += batch.skipped
        record(batch.failures + refused)
        done += batch.read
        progress(min(done, source.total), source.total)
    result.warnings = list(getattr(source, "warnings", ()))
    return result


def _admitted(account: Account, reading: Reading, tally: Tally) -> Reading:
    """Is read in a thread."""
    vouchers = Vouchers(account.keys)

    def is_held(data: bytes) -> bool:
        return any(tally.holds(_digest(form)) for form in (data, endings.with_crlf(data)[0]))

    return (vouchers.admitted(mail, is_held) if isinstance(mail, Mail) else mail for mail in reading)


def _digest(data: bytes, more: bytes = b"") -> bytes:
    digest = new_digest(data)
    digest.update(more)
    return digest.digest()


def _draft(pool: ThreadPoolExecutor, account: Account, data: bytes) -> Future[Draft]:
    if len(data) > bodies.SMALL:
        return pool.submit(prepare, data, account.bodies)
    done: Future[Draft] = Future()
    done.set_result(prepare(data))
    return done


def _next_batch(reading: Reading, tally: Tally, draft: _Drafting | None) -> _Batch:
    batch, size = _Batch(), 0
    for mail in reading:
        batch.read += 1
        if mail is None:
            batch.skipped += 1
        elif isinstance(mail, Failure):
            batch.failures.append(mail)
        else:
            size += len(mail.data)
            _take(batch, mail, tally, draft)
        if batch.read >= BATCH_MESSAGES or size >= BATCH_BYTES:
            break
    for filing in batch.filings:
        filing.draft.result()
    return batch


def _take(batch: _Batch, mail: Mail, tally: Tally, drafting: _Drafting | None) -> None:
    """Without `drafting`, it is a dry run."""
    data, note = endings.with_crlf(mail.data)

    def digests(*form: bytes) -> list[bytes]:
        return [_digest(*form)] if sum(map(len, form)) in tally.sizes else []

    own = digests(data)
    # The first release stored line ends as they came, and some mail in other folders.
    earlier = (own if note is None else digests(mail.data)) + (
        digests(mail.former_data) if mail.former_data else []
    )
    # A message that came from a provider has a verdict on top.
    forms = own + digests(headers.verdict(None), data) + earlier
    elsewhere, draft = [folder for folder in mail.former_folders if folder not in mail.folders], None
    for folder in dict.fromkeys(map(tally.home, mail.folders)):
        held = tally.match_any([folder], forms) or tally.match_any(elsewhere, earlier)
        if mail.claimed_size not in (None, len(data)):
            batch.sizes.append((held or _digest(data), mail.claimed_size or 0))
        if held:
            batch.skipped += 1
        elif drafting is None:
            try:
                batch.planned.append(folders.checked(folder))
            except Invalid as error:
                batch.failures.append(Failure(mail.origin, str(error)))
        else:
            draft = draft or drafting(data)
            batch.filings.append(_Filing(mail.origin, folder, draft, mail.flags, mail.date, note))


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
    # First, so that no device has a message without its note.
    endings.keep(writer, {one.draft.result().id: one.note for one in filings if one.note is not None})
    by_folder: dict[str, list[_Filing]] = {}
    for filing in filings:
        by_folder.setdefault(filing.folder, []).append(filing)
    for folder, some in by_folder.items():
        arrivals = (Arrival(one.draft.result(), one.flags, one.date.seconds, one.date.zone) for one in some)
        try:
            results = writer.append_all(_mailbox(writer, known, folder), arrivals)
        except Invalid as error:
            results = [error for _ in some]
        for filing, result in zip(some, results, strict=True):
            if isinstance(result, Invalid):
                refused.append(Failure(filing.origin, str(result)))
            else:
                filed.append(folder)
    return filed, refused
