"""What becomes of an envelope, by its kind. Each takes effect once."""

from collections.abc import Iterator
from typing import IO

from delivery.book import AddressBook
from delivery.contacts.ratchet import BadLock
from delivery.incoming.filing import RECEIVED, file_message
from delivery.incoming.opening import Proof, contents, read_label
from delivery.state.reports import ReturnNote, file_report
from delivery.wire.addresses import tag
from delivery.wire.envelope import BadEnvelope, Label
from delivery.wire.requests import MAX_NOTE, Failure, decode
from storage.account import Account
from storage.errors import Invalid
from storage.threads import in_thread


async def receive(account: Account, book: AddressBook, envelope: IO[bytes]) -> None:
    label, proof = await in_thread(read_label, envelope, account.keys)
    # With the sender in it, nobody can use up an id that another has chosen.
    token = tag("received", proof.address.fingerprint if proof else "", label.id)
    if account.peek(lambda reader: reader.record(RECEIVED, token)) is not None:
        return
    blocks = contents(envelope, label, await _key(book, label, proof))
    if label.kind == "failure":
        await _report(account, label, blocks)
    elif label.size or not label.lock:  # Otherwise it only brought a contact's next key.
        await file_message(account, book, proof, token, blocks)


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


async def _report(account: Account, label: Label, blocks: Iterator[bytes]) -> None:
    if label.size > 2 * MAX_NOTE:
        raise BadEnvelope("it is too long for a failure notice")
    try:
        failure = decode(await in_thread(b"".join, blocks), Failure)
    except Invalid:
        raise BadEnvelope("it is a malformed failure notice") from None
    note = ReturnNote.opened(failure.note, account.keys)
    await account.write(lambda writer: file_report(writer, account, note, failure.refusal))
