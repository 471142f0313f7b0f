"""From an opened envelope to a message in INBOX or Junk, under its verdict."""

from collections.abc import Iterator

from twisted.internet.defer import Deferred

from delivery import headers
from delivery.addressing.verdicts import Verdict, Verdicts
from delivery.book import AddressBook
from delivery.incoming.opening import Proof
from delivery.state import keyring
from delivery.state.origin import RECEIVED, SEALED, Origin
from storage.account import Account, Draft, Writer
from storage.errors import TooLarge
from storage.spool import Spool
from storage.threads import in_thread

__all__ = ["RECEIVED", "file_message"]


async def file_message(
    account: Account,
    book: AddressBook,
    proof: Proof | None,
    token: str,
    blocks: Iterator[bytes],
    origin: Origin = SEALED,
) -> None:
    """Devices that file one `token` make one copy. It is noted in `RECEIVED`, in the same transaction."""
    spool = account.spool()
    try:
        header, rest = _split(await in_thread(next, blocks))
        verdict = await Verdicts(account, book).judge(header, proof.address if proof else None)
        await _copy(verdict.header + rest, blocks, spool)
        draft = await spool.finish()
        await account.write(lambda writer: _file(writer, verdict, draft, token, proof, origin))
    finally:
        spool.discard()


async def _copy(block: bytes, rest: Iterator[bytes], spool: Spool) -> None:
    """Each block is opened while the one before is written."""
    while block:
        following = Deferred.fromCoroutine(in_thread(next, rest, b""))
        try:
            await spool.write(block)
        except BaseException:
            following.addErrback(lambda failure: None)
            raise
        block = await following


def _split(start: bytes) -> tuple[bytes, bytes]:
    try:
        return headers.split(start)
    except TooLarge:
        return b"\r\n", start  # What cannot be checked as a header is shown as a body.


def _file(
    writer: Writer, verdict: Verdict, draft: Draft, token: str, proof: Proof | None, origin: Origin
) -> None:
    if writer.record(RECEIVED, token) is None:
        verdict.file(writer, draft, bytes.fromhex(token), origin)
        writer.put_record(RECEIVED, token, b"")
        if proof:
            keyring.learn(writer, proof.address, proof.record)
