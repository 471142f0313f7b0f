"""From an opened envelope to a message under its verdict, in INBOX, in Junk or where the filter says."""

from collections.abc import Iterator

from twisted.internet.defer import Deferred

from delivery import headers
from delivery.addressing.verdicts import Verdict, Verdicts
from delivery.book import AddressBook
from delivery.filters.arrivals import Placing, place
from delivery.incoming.opening import Proof
from delivery.incoming.twins import Twins
from delivery.state import keyring
from delivery.state.origin import RECEIVED, SEALED, Origin
from delivery.wire.addresses import LOCAL, Address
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
        signer = proof.address if proof else None
        verdicts, post_quantum = Verdicts(account, book), bool(proof and proof.post_quantum)
        verdict = await verdicts.judge(header, signer, post_quantum, bool(proof and proof.record.revoked))
        any_old = account.peek(lambda reader: reader.level()) < 2
        twins = Twins(header, verdict.header, signer if any_old else None, book.contact_name(verdict.signer))
        if origin.again:
            twins.also(headers.without_seal(verdict.header))
        await _copy(verdict.header + twins.feed(rest), twins.fed(blocks), spool)
        draft = await spool.finish()
        own = origin.mailbox or str(Address(account.public.fingerprint, book.home or LOCAL))
        placing = await place(account, draft, verdict.keywords, verdict.forged, own, origin, twins.digests())
        await account.write(lambda writer: _file(writer, verdict, placing, draft, token, proof))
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
    writer: Writer, verdict: Verdict, placing: Placing, draft: Draft, token: str, proof: Proof | None
) -> None:
    if writer.record(RECEIVED, token) is None:
        placing.file(writer, draft, bytes.fromhex(token))
        verdict.remember(writer)
        writer.put_record(RECEIVED, token, b"")
        if proof:
            keyring.learn(writer, proof.address, proof.record)
