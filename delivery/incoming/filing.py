"""From an envelope to a message in INBOX, once."""

from collections.abc import Iterator
from typing import IO

from twisted.internet.defer import Deferred

from delivery import headers
from delivery.book import AddressBook
from delivery.contacts.ratchet import BadLock
from delivery.incoming.opening import Proof, contents, read_label
from delivery.state import keyring
from delivery.state.reports import ReturnNote, file_report
from delivery.wire.addresses import Address, tag
from delivery.wire.envelope import BadEnvelope, Label
from delivery.wire.requests import MAX_NOTE, Failure, decode
from storage.account import Account, Draft, Writer
from storage.errors import Invalid, TooLarge
from storage.spool import Spool
from storage.threads import in_thread

_RECEIVED = "received"


async def receive(account: Account, book: AddressBook, envelope: IO[bytes]) -> None:
    label, proof = await in_thread(read_label, envelope, account.keys)
    # With the sender in it, nobody can use up an id that another has chosen.
    token = tag("received", proof.address.fingerprint if proof else "", label.id)
    if account.peek(lambda reader: reader.record(_RECEIVED, token)) is not None:
        return
    blocks = contents(envelope, label, await _key(book, label, proof))
    if label.kind == "failure":
        await _report(account, label, blocks)
    elif label.size or not label.lock:  # Otherwise it only brought a contact's next key.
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


async def _key(book: AddressBook, label: Label, proof: Proof | None) -> bytes:
    if not label.lock:
        return label.key
    try:
        key, contact = await book.unlock(label.lock)
    except BadLock as error:
        raise BadEnvelope(f"its contact's lock does not open: {error}") from None
    if proof is None or proof.address.fingerprint != contact:
        raise BadEnvelope("it is signed by another than the contact whose keys it uses")
    return key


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
    if writer.record(_RECEIVED, token) is None:
        writer.append(inbox.id, draft, token=bytes.fromhex(token))
        writer.put_record(_RECEIVED, token, b"")
        if proof:
            keyring.learn(writer, proof.address, proof.record)


async def _report(account: Account, label: Label, blocks: Iterator[bytes]) -> None:
    if label.size > 2 * MAX_NOTE:
        raise BadEnvelope("it is too long for a failure notice")
    try:
        failure = decode(await in_thread(b"".join, blocks), Failure)
    except Invalid:
        raise BadEnvelope("it is a malformed failure notice") from None
    note = ReturnNote.opened(failure.note, account.keys)
    await account.write(lambda writer: file_report(writer, account, note, failure.refusal))
