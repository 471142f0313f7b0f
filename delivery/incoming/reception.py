"""What becomes of an envelope, by its kind. Each takes effect once."""

from collections.abc import Iterator
from typing import IO, TypeVar

from twisted.internet.defer import Deferred

from delivery.book import AddressBook
from delivery.contacts import successors
from delivery.contacts.blocks import is_blocked
from delivery.contacts.ratchet import BadLock, NoKey
from delivery.incoming.filing import RECEIVED, file_message
from delivery.incoming.lostkeys import Answers, LostKeys
from delivery.incoming.opening import Proof, contents, read_label
from delivery.state import keyring, peers
from delivery.state.origin import Origin
from delivery.state.reports import CONFIRMED, ReturnNote, file_report
from delivery.wire.addresses import tag
from delivery.wire.envelope import BadEnvelope, Label
from delivery.wire.notices import MAX_NOTICE, Notice
from delivery.wire.requests import MAX_NOTE, Failure, decode
from storage.account import Account, Reader, Writer
from storage.errors import Invalid
from storage.leases import within
from storage.threads import in_thread

T = TypeVar("T")

_FRESH, _PATIENCE = (
    5,
    2,
)  # Seconds: how old our knowledge of blocks may be, and how long mail waits for newer.


class Reception:
    def __init__(self, account: Account, book: AddressBook, answers: Answers) -> None:
        self._account, self._book, self._answers = account, book, answers
        self._lost = LostKeys(account, book, answers)
        self._caught_up = account.reactor.seconds()  # A login has just done so.

    async def receive(self, envelope: IO[bytes]) -> None:
        label, proof = await in_thread(read_label, envelope, self._account.keys, *self._account.retired)
        if proof and await self._is_blocked(proof.address.fingerprint):
            if label.kind == "notice" and not label.lock:  # Their receipts for our own mail still count.
                notice = await _decoded(
                    label, contents(envelope, label, label.key), Notice, MAX_NOTICE, "notice"
                )
                await self._notice(Notice(notice.received), proof)
            return
        # With the sender in it, nobody can use up an id that another has chosen.
        token = tag("received", proof.former if proof else "", label.id)
        if proof and proof.record.revoked and await self._revoked(label, proof):
            return
        repeated = self._account.peek(lambda reader: reader.record(RECEIVED, token)) is not None
        is_mail = label.kind == "mail" and (label.size or not label.lock)
        if proof and (label.about or not repeated) and (is_mail or self._knows(proof.address.fingerprint)):
            await self._hear(label, proof)
        if not repeated and not await self._open(envelope, label, proof, token):
            return
        # A repetition gets a receipt too, since the first may be what was lost.
        if proof and label.about and label.about.notices:
            self._answers.acknowledge(proof.address.fingerprint, label.id, label.recipient)
        elif proof and label.recipient != self._account.public.fingerprint:
            await self._answers.revoked(proof, label.recipient)

    async def _revoked(self, label: Label, proof: Proof) -> bool:
        """Take in the revocation that a label holds. True if the envelope brings no more than such word."""
        peer = proof.address.fingerprint
        if not self._knows(peer):
            await self._account.receive()

        def record(writer: Writer) -> None:
            keyring.note(writer, proof.record)
            if label.successor is not None:
                successors.heard(writer, self._account, proof.address, label.successor)

        try:
            if self._knows(peer) or self._account.peek(lambda r: keyring.known(r, proof.address)):
                await self._account.write(record)
        except Invalid as error:
            raise BadEnvelope(f"its word of a new key is refused: {error}") from None
        return label.successor is not None

    async def _is_blocked(self, peer: str) -> bool:
        """Another device may have decided it, and mail comes more promptly than news from the store."""
        reactor = self._account.reactor
        if reactor.seconds() > self._caught_up + _FRESH:
            await within(reactor, _PATIENCE, Deferred.fromCoroutine(self._account.receive()))
            self._caught_up = reactor.seconds()
        return self._account.peek(lambda reader: is_blocked(reader, peer))

    async def _hear(self, label: Label, proof: Proof) -> None:
        peer, hybrid = proof.address.fingerprint, label.about.hybrid if label.about else None

        if self._account.peek(lambda reader: keyring.is_revoked(reader, peer)):
            return  # It may be a thief's word, and a successor inherits it.

        def news(reader: Reader) -> peers.Heard | None:
            return peers.heard(reader, proof.address, proof.record, label.about)

        if heard := self._account.peek(news):
            await self._account.write(lambda w: peers.HEARD.put(w, peer, heard))
        if self._account.peek(lambda reader: keyring.lacks(reader, peer, hybrid)):
            await self._account.write(lambda writer: keyring.keep_hybrid(writer, peer, hybrid))

    async def _open(self, envelope: IO[bytes], label: Label, proof: Proof | None, token: str) -> bool:
        """Whether a message was filed."""
        try:
            blocks = contents(envelope, label, await self._key(label, proof))
        except NoKey:
            assert proof
            if self._account.peek(lambda reader: keyring.is_revoked(reader, proof.address.fingerprint)):
                raise BadEnvelope("its signer is revoked, and the keys of their pair are erased") from None
            await self._lost.ours(label, proof, token)
            return False
        except BadLock as error:
            raise BadEnvelope(f"its contact's lock does not open: {error}") from None
        if label.kind == "failure":
            failure = await _decoded(label, blocks, Failure, 2 * MAX_NOTE, "failure notice")
            note = ReturnNote.opened(failure.note, self._account.keys, *self._account.retired)
            await self._account.write(lambda w: file_report(w, self._account, note, failure.refusal))
        elif label.kind == "notice":
            await self._notice(await _decoded(label, blocks, Notice, MAX_NOTICE, "notice"), proof)
        elif label.size or not label.lock:  # Otherwise it only brought a contact's next key.
            origin = Origin(rcpt=label.rcpt, again=bool(label.about and label.about.attempt))
            await file_message(self._account, self._book, proof, token, blocks, origin)
            return True
        return False

    async def _key(self, label: Label, proof: Proof | None) -> bytes:
        if not label.lock:
            return label.key
        key, contact = await self._book.unlock(label.lock)
        if proof is None or proof.address.fingerprint != contact:
            raise BadEnvelope("it is signed by another than the contact whose keys it uses")
        return key

    async def _notice(self, notice: Notice, proof: Proof | None) -> None:
        if proof is None:
            raise BadEnvelope("it is a notice with no signature")
        peer = proof.address.fingerprint
        if not self._knows(peer):
            await self._account.receive()
        if not self._knows(peer):
            return  # A stranger must not be able to fill the account with records, or provoke a report.

        def record(writer: Writer) -> None:
            for message_id in notice.received:
                if writer.record(CONFIRMED, message_id) is None:
                    writer.put_record(CONFIRMED, message_id, b"")
            if notice.move:
                peers.moved(writer, peer, notice.move)

        await self._account.write(record)
        try:
            if notice.unopened:
                await self._lost.theirs(proof.address, notice.unopened)
        except Invalid as error:
            raise BadEnvelope(f"its notice is refused: {error}") from None

    def _knows(self, peer: str) -> bool:
        told = self._account.peek(lambda reader: peers.TOLD.get(reader, peer))
        return bool((told and told.mail) or self._book.contact_name(peer))


async def _decoded(label: Label, blocks: Iterator[bytes], kind: type[T], limit: int, what: str) -> T:
    if label.size > limit:
        raise BadEnvelope(f"it is too long for a {what}")
    try:
        return decode(await in_thread(b"".join, blocks), kind)
    except Invalid:
        raise BadEnvelope(f"it is a malformed {what}") from None
