"""From an opened envelope to a message in INBOX, under its verdict."""

from collections.abc import Iterator

from twisted.internet.defer import Deferred

from delivery import headers
from delivery.book import AddressBook
from delivery.incoming.opening import Proof
from delivery.state import keyring
from delivery.wire.addresses import Address
from storage.account import Account, Draft, Writer
from storage.errors import TooLarge
from storage.spool import Spool
from storage.threads import in_thread

RECEIVED = "received"


async def file_message(
    account: Account, book: AddressBook, proof: Proof | None, token: str, blocks: Iterator[bytes]
) -> None:
    """Devices that file one `token` make one copy. It is noted in `RECEIVED`, in the same transaction."""
    spool = account.spool()
    try:
        await _copy(await _stamped(book, proof, await in_thread(next, blocks)), blocks, spool)
        draft = await spool.finish()
        await account.write(lambda writer: _file(writer, account, draft, token, proof))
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


async def _stamped(book: AddressBook, proof: Proof | None, start: bytes) -> bytes:
    try:
        header, rest = headers.split(start)
    except TooLarge:
        header, rest = b"\r\n", start  # What cannot be checked as a header is shown as a body.
    field = headers.verdict(None)
    if proof:
        signer, author = proof.address.fingerprint, await in_thread(headers.author, header) or ""
        if address := Address.parse(author):
            matches = address.fingerprint == signer
        else:
            matches = author.lower().endswith(".alt") and await book.vouches(author, signer)
        field = headers.verdict(str(proof.address), matches, book.contact_name(signer))
    return headers.stamped(field, header) + rest


def _file(writer: Writer, account: Account, draft: Draft, token: str, proof: Proof | None) -> None:
    inbox = account.mailbox("INBOX")
    assert inbox is not None
    if writer.record(RECEIVED, token) is None:
        writer.append(inbox.id, draft, token=bytes.fromhex(token))
        writer.put_record(RECEIVED, token, b"")
        if proof:
            keyring.learn(writer, proof.address, proof.record)
