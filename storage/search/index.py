"""The full-text index: each message's searchable text, and trigrams that say which texts to read."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain

import msgspec
from twisted.internet.defer import Deferred

from storage.account import Account, Change, Reader, Writer
from storage.errors import HashpostError
from storage.mime.parts import Part
from storage.replica.sql import AMONG, Connection, among, column, insert, scalar, select
from storage.sealing import compress, decompress
from storage.search import reading, tables, text, trigrams

log = logging.getLogger(__name__)

MAX_TEXT = 2 << 20  # A message with more text would hold up other writes, so each search reads it instead.

_BATCH, _BATCH_BYTES = 192, 256 << 10  # About 20 ms of the write lock.
_QUIET = 0.25  # Seconds without a change after which clients count as idle.
_MOST_PATIENCE = 20  # Waits for that in a row, before one batch goes ahead anyway.
_POLLS = (2.0, 60.0)  # Nothing announces a downloaded body, so an idle indexer looks, less and less often.
_PURGE_EVERY = 3600.0  # A purge rewrites all trigrams.
_PURGE_PAGES = 64
_PURGED = "index purged"
_RENEWED, _ALL = "index renewed", 1 << 62
_READY = "unindexed CROSS JOIN message ON num = unindexed.message WHERE NOT too_large AND cached NOT NULL"


class _Extract(msgspec.Struct):
    message: int
    frame: bytes | None  # None if the text is too large.
    words: str = ""


def lag(db: Connection) -> int:
    """How many messages the indexer could take now, and has not yet."""
    return int(scalar(db, f"SELECT count(*) FROM {_READY}"))


async def add(account: Account, messages: Sequence[int]) -> None:
    """Index those of the messages whose bodies are here, in short transactions."""
    source = f"summary NATURAL JOIN unindexed WHERE message {AMONG} AND NOT too_large"
    sized = await account.read(
        lambda r: select(r.db, tuple[int, int], "message, size", source, among(messages))
    )
    for batch in reading.batches(sized, _BATCH_BYTES):
        await _add_batch(account, batch)


async def _add_batch(account: Account, batch: Sequence[int]) -> None:
    extracts = await account.read(lambda r: [_extract(*one) for one in reading.cached_messages(r, batch)])
    await account.write(lambda w: _put(w.db, extracts), durable=False)


def _extract(message: int, root: Part, read: text.Read) -> _Extract:
    whole = bytearray()
    for piece in chain(text.header_text(root, read), [text.BODY_FOLLOWS], text.body_text(root, read)):
        whole += piece
        if len(whole) > MAX_TEXT:
            return _Extract(message, None)
    return _with_readings(message, bytes(whole), root)


def _with_readings(message: int, whole: bytes, root: Part) -> _Extract:
    whole = text.with_readings(whole, root)
    return _Extract(message, compress(whole), trigrams.distinct_words(whole))


def _put(db: Connection, extracts: Sequence[_Extract]) -> None:
    # Since they were read, a message may have been erased, or indexed by a search.
    listed = among(one.message for one in extracts)
    wanted = set(column(db, f"SELECT message FROM unindexed WHERE message {AMONG}", listed))
    fitting = [one for one in extracts if one.message in wanted and one.frame is not None]
    insert(db, "INSERT INTO search_text", [(one.message, one.frame) for one in fitting])
    insert(db, "INSERT INTO search_trigram (rowid, words)", [(one.message, one.words) for one in fitting])
    db.execute(f"DELETE FROM unindexed WHERE message {AMONG}", (among(one.message for one in fitting),))
    db.execute(f"UPDATE unindexed SET too_large = 1 WHERE message {AMONG}", (listed,))


def _next_batch(reader: Reader, after: int) -> list[int]:
    ready = f"SELECT num FROM {_READY} AND unindexed.message > ? ORDER BY unindexed.message LIMIT {_BATCH}"
    sized = select(reader.db, tuple[int, int], "message, size", f"summary WHERE message IN ({ready})", after)
    return next(reading.batches(sorted(sized), _BATCH_BYTES), [])


def renewed(reader: Reader) -> int:
    """Past this message, texts and trigrams may be the first release's, which lack the readings."""
    return int(reader.meta(_RENEWED) or 0)


def _next_renewal(reader: Reader) -> list[_Extract]:
    source = f"search_text NATURAL JOIN summary WHERE message > ? ORDER BY message LIMIT {_BATCH}"
    sized = select(
        reader.db, tuple[int, int], "message, size", f"(SELECT message, size FROM {source})", renewed(reader)
    )
    batch = next(reading.batches(sorted(sized), _BATCH_BYTES), [])
    roots = reading.roots(reader.db, batch)
    frames = reading.blobs(reader.db, "search_text", "frame", batch)
    return [_with_readings(message, decompress(frame), roots[message]) for message, frame in frames]


def _renew(extracts: Sequence[_Extract], writer: Writer) -> None:
    db = writer.db
    for one in extracts:
        if db.execute(
            "UPDATE search_text SET frame = ? WHERE message = ?", (one.frame, one.message)
        ).rowcount:
            db.execute("UPDATE search_trigram SET words = ? WHERE rowid = ?", (one.words, one.message))
    writer.set_meta(_RENEWED, max((one.message for one in extracts), default=_ALL))


def _merge(db: Connection, pages: int) -> bool:
    """Whether there was anything to merge. A negative count starts a merge of everything."""
    before = db.total_changes
    db.execute("INSERT INTO search_trigram (search_trigram, rank) VALUES ('merge', ?)", (pages,))
    return db.total_changes - before > 1


class Indexer:
    """Keeps an open account's index up to date, in the gaps between clients' writes."""

    def __init__(self, account: Account) -> None:
        self._account = account
        self._changed = False
        self._stopping = False
        self._idle = False
        self._wake: Callable[[], object] = lambda: None
        self._unwatch = account.watch(self._notice)
        self._running = Deferred.fromCoroutine(self._run())

    async def stop(self) -> None:
        self._stopping = True
        self._unwatch()
        self._wake()
        await self._running

    def _notice(self, change: Change) -> None:
        if change.mailboxes:
            self._changed = True
            if self._idle:
                self._wake()

    async def _sleep(self, seconds: float, idle: bool = False) -> None:
        if self._stopping:
            return
        over: Deferred[None] = Deferred()
        timer = self._account.reactor.callLater(seconds, over.callback, None)
        self._idle, self._wake = idle, lambda: timer.reset(0)
        await over
        self._idle, self._wake = False, lambda: None

    async def _give_way(self) -> bool:
        """Wait while clients write, or what they wrote goes to the store. Returns whether to go on."""
        for _ in range(_MOST_PATIENCE):
            if not (self._changed or self._account.uploading):
                break
            self._changed = False
            await self._sleep(_QUIET)
        return not self._stopping

    async def _run(self) -> None:
        await self._sleep(_QUIET)
        pause, longest = _POLLS
        while not self._stopping:
            try:
                await self._renew()
                pause = _POLLS[0] if await self._catch_up() else min(2 * pause, longest)
                await self._purge()
            except Exception as error:
                # Searches stay exact meanwhile. Only our own errors are known to quote no mail.
                cause = error if isinstance(error, HashpostError) else type(error).__name__
                log.warning("indexing has paused: %s", cause)
                self._changed, pause = False, longest
                await self._sleep(longest)
            if not self._changed:
                await self._sleep(pause, idle=True)

    async def _renew(self) -> None:
        account = self._account
        while account.peek(renewed) < _ALL and await self._give_way():
            await account.write(partial(_renew, await account.read(_next_renewal)), durable=False)

    async def _catch_up(self) -> bool:
        """Returns whether there was anything to index."""
        after = 0
        while await self._give_way():
            batch = await self._account.read(partial(_next_batch, after=after))
            if not batch:
                break
            await _add_batch(self._account, batch)
            after = batch[-1]
        return after > 0

    async def _purge(self) -> None:
        account = self._account
        drops, last = await account.read(lambda r: (r.meta(tables.DROPS), r.meta(_PURGED) or 0))
        if not drops or 0 <= account.reactor.seconds() - last < _PURGE_EVERY:
            return

        def step(pages: int, writer: Writer) -> bool:
            if _merge(writer.db, pages):
                return True
            writer.db.execute("UPDATE meta SET value = value - ? WHERE key = ?", (drops, tables.DROPS))
            writer.set_meta(_PURGED, writer.now)
            return False

        pages = -_PURGE_PAGES
        while await self._give_way() and await account.write(partial(step, pages), durable=False):
            pages = _PURGE_PAGES
