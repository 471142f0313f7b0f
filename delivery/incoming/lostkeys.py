"""Mail that is locked to a contact's key which this account does not have, as after a restore from a backup.

The envelope stays in its drop box. Its signer is given a new key, and sends the message again.
"""

from typing import Protocol

from delivery.book import AddressBook
from delivery.contacts import ratchet
from delivery.incoming.collection import NoKeyYet
from delivery.incoming.filing import RECEIVED
from delivery.incoming.opening import Proof
from delivery.state import submitted
from delivery.state.notes import Note
from delivery.state.table import Table
from delivery.wire.addresses import Address
from delivery.wire.envelope import BadEnvelope, Label
from delivery.wire.notices import Unopened
from storage.account import Account, Writer

KEEP_FOR = 30 * 86400
_TELL_EVERY = 86400
# When each was first seen, and when its signer was last told.
_SEEN: Table[tuple[float, float]] = Table("unopened", tuple[float, float])


class Answers(Protocol):
    def acknowledge(self, peer: str, message_id: str, own: str) -> None: ...

    async def revoked(self, signer: Proof, own: str) -> None: ...

    async def unopened(self, signer: Proof, unopened: Unopened) -> None: ...

    async def ask_again(self, signer: Proof) -> None: ...


class LostKeys:
    def __init__(self, account: Account, book: AddressBook, answers: Answers) -> None:
        self._account, self._book, self._answers = account, book, answers

    async def ours(self, label: Label, signer: Proof, token: str) -> None:
        """Raises `NoKeyYet` while the envelope is worth keeping."""
        if not (label.size or self._book.contact_name(signer.address.fingerprint)):
            return  # An answer would tell a stranger that the account is open, and nothing would show it.
        name, now = f"{token}.{label.about.attempt if label.about else 0}", self._account.reactor.seconds()
        first, told = self._account.peek(lambda reader: _SEEN.get(reader, name)) or (now, 0)
        if now >= told + _TELL_EVERY:
            note = await self._tell(label, signer, token, first_time=not told)

            def record(writer: Writer) -> None:
                for old, (seen, _) in _SEEN.all(writer).items():
                    if seen < now - 3 * KEEP_FOR:
                        _SEEN.put(writer, old, None)
                _SEEN.put(writer, name, (first, now))
                if note:
                    note.file(writer)

            await self._account.write(record)
        if label.size and now > first + KEEP_FOR:
            await self._account.write(self._note(signer.address, token, "lost").file)
            raise BadEnvelope("it is sealed to a contact's key that this account has lost")
        if label.size:
            raise NoKeyYet(
                "it is sealed to a key that this account has lost; its sender is asked for it again",
                lambda: self._account.peek(lambda reader: reader.record(RECEIVED, token) is not None),
            )

    async def _tell(self, label: Label, signer: Proof, token: str, first_time: bool) -> Note | None:
        letter, about = await self._book.pairs.renew(label.lock, signer.address.fingerprint), label.about
        if about and about.notices:
            pair, mail = ratchet.parse(label.lock).pair, label.id if label.size else None
            await self._answers.unopened(signer, Unopened(mail, about.attempt, about.written, pair, letter))
            return None
        if label.size and first_time:
            await self._answers.ask_again(signer)
        return self._note(signer.address, token, "asked") if label.size else None

    def _note(self, sender: Address, token: str, stage: str) -> Note:
        who = self._book.contact_name(sender.fingerprint) or sender
        outcome = {
            "asked": "Their Hashpost cannot send it again by itself, so they have been asked to, by mail.",
            "lost": "It has been discarded after 30 days. Unless it has come again, ask for it.",
        }
        return Note(
            self._account,
            f"unopened {token} {stage}",
            f"A message from {who} could not be opened",
            "It is sealed to a key that this account has lost, most likely by a restore from a backup.",
            outcome[stage],
        )

    async def theirs(self, peer: Address, unopened: Unopened) -> None:
        """The other end of `ours`."""
        await self._account.receive()  # Another device may have sent the message.
        ended = await self._book.pairs.renewed(unopened.pair, peer.fingerprint, unopened.letter)
        name = self._book.contact_name(peer.fingerprint)

        def record(writer: Writer) -> None:
            if unopened.id:
                submitted.send_again(writer, self._account, str(peer), unopened)
            if ended and name:
                Note(
                    self._account,
                    f"ended {unopened.pair}",
                    f"{name} has lost the keys of your invitation",
                    "Their account was most likely restored from an older backup. Your mail to them is still "
                    "sealed, but to their long-term key alone. For rotating keys, invite them afresh:",
                    f"    hashpost invite {self._account.name} {name}",
                ).file(writer)

        await self._account.write(record)
