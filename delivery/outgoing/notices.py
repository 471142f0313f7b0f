"""What this account tells other daemons: receipts, a new home, a new key, or that a key is lost.

The first release discards a `notice`, so only a peer who has said that they read them gets one.
"""

import logging
import textwrap
from collections.abc import Callable
from contextlib import suppress
from email.utils import formatdate

import msgspec
from msgspec.structs import replace
from twisted.internet.defer import DeferredLock
from twisted.internet.task import deferLater

from delivery.contacts.cards import CONTACTS
from delivery.incoming.offices import Offices
from delivery.incoming.opening import Proof
from delivery.outgoing.jobs import Unsealed
from delivery.outgoing.keys import KeyLookup, Withheld
from delivery.outgoing.queue import Queue
from delivery.state import homes, peers, rekeys
from delivery.state.mailboxes import ROUTES
from delivery.state.peers import HEARD, TOLD, Told
from delivery.transport.sealing import Payload, Sender
from delivery.transport.tasks import Signal, survivable
from delivery.wire.addresses import Address, box_of
from delivery.wire.envelope import About, Kind, new_id, new_key
from delivery.wire.notices import MAX_RECEIPTS, Notice, Unopened
from delivery.wire.records import KeyRecord, Revoked
from storage.account import Account, Change, Reader, Writer
from storage.errors import Invalid

log = logging.getLogger(__name__)

BATCH = 10  # Seconds for which receipts wait for more.


class Notices:
    """`receipts` is the setting."""

    def __init__(
        self,
        account: Account,
        sender: Sender,
        queue: Queue,
        offices: Offices,
        keys: KeyLookup,
        receipts: bool,
    ) -> None:
        self._account, self._sender, self._queue, self._offices = account, sender, queue, offices
        self._keys, self._receipts, self._now = keys, receipts, account.reactor.seconds
        # Receipts that are lost with the process only make the sender repeat the message.
        self._owed: dict[
            tuple[str, str], set[str]
        ] = {}  # By the peer, and the fingerprint that they wrote to.
        self._own = account.public.fingerprint
        self._news, self._turn, self._review = Signal(account.reactor), DeferredLock(), True
        account.watch(self._changed)

    # What every envelope says of its sender

    def able(self, reader: Reader, peer: str = "", by_mail: bool = False) -> bool:
        """Whether a peer's notices can reach this account, and be read by whichever device collects them."""
        return bool(self._offices.home or by_mail or ROUTES.get(reader, peer)) and reader.level() > 1

    def offer(self, reader: Reader, by_mail: bool = False) -> About:
        """To a contact, or to somebody that this account has written to."""
        able = self.able(reader, by_mail=by_mail)
        return About(int(self._now()), able, able and self._receipts, hybrid=self._offices.hybrid)

    def _about(self, reader: Reader, peer: str, mail: bool = False) -> About:
        about, told = self.offer(reader, bool(ROUTES.get(reader, peer))), TOLD.get(reader, peer)
        known = mail or (told and told.mail) or CONTACTS.get(reader, peer)
        return about if known else replace(about, receipts=False)

    async def about(self, peer: str, mail: bool = False) -> About:
        """For an envelope that is about to be sealed. What it promises is remembered first."""
        about = self._account.peek(lambda reader: self._about(reader, peer, mail))

        def told(reader: Reader) -> Told:
            # Somebody who first hears of us at the new home needs no word of the move.
            before = TOLD.get(reader, peer) or Told(move=self._moved(reader) if mail else 0)
            return replace(before, mail=before.mail or mail, receipts=about.receipts)

        if self._account.peek(lambda reader: told(reader) != (TOLD.get(reader, peer) or Told())):
            await self._account.write(lambda writer: TOLD.put(writer, peer, told(writer)))
        return about

    def _moved(self, reader: Reader) -> int:
        move = homes.move(reader) if self._offices.move else None
        return move.time if move else 0

    # Receipts and moves

    def acknowledge(self, peer: str, message_id: str, own: str) -> None:
        """For a message that is filed, from a sender who has said that they read notices."""
        if self._account.peek(lambda reader: self._about(reader, peer)).receipts:
            self._owed.setdefault((peer, own), set()).add(message_id)
            self._news.set()

    def _changed(self, change: Change) -> None:
        if change.spaces & {homes.HOMES.space, HEARD.space}:
            self._review = True
            self._news.set()

    async def run(self) -> None:
        while True:
            try:
                await self.send()
                await self._news.wait(86400)
                if self._owed and not self._review:
                    await deferLater(self._account.reactor, BATCH)
            except Exception as error:
                log.info("receipts wait: %s", survivable(error))
                await deferLater(self._account.reactor, 60)

    async def send(self) -> None:
        """All that is owed, now."""
        async with self._turn:
            review, self._review = self._review, False
            try:
                for peer in await self._account.read(self._out_of_date) if review else ():
                    self._owed.setdefault((peer, self._own), set())
            except BaseException:
                self._review |= review
                raise
            owed = {ends: sorted(ids) for ends, ids in self._owed.items()}
            if any(owed.values()):
                await self._account.flush()  # A receipt says that the message is safe.
            for ends, ids in owed.items():
                try:
                    for at in range(0, len(ids) or 1, MAX_RECEIPTS):
                        await self._tell(*ends, ids[at : at + MAX_RECEIPTS])
                except (Withheld, Revoked, Invalid) as error:  # One peer's key holds up nobody else.
                    log.info("a notice is not sent: %s", error)
                self._owed[ends].difference_update(ids)
                if not self._owed[ends]:
                    del self._owed[ends]

    def _out_of_date(self, reader: Reader) -> list[str]:
        """Those who write to an earlier home, or wait for receipts that will not come."""
        moved, told = self._moved(reader), dict.fromkeys(CONTACTS.all(reader), Told()) | TOLD.all(reader)
        return [
            peer
            for peer, said in told.items()
            if (said.move < moved and (said.mail or CONTACTS.get(reader, peer)))
            or (said.receipts and not self._about(reader, peer).receipts)
        ]

    async def _tell(self, peer: str, own: str, received: list[str]) -> None:
        heard, moved = self._account.peek(lambda reader: (HEARD.get(reader, peer), self._moved(reader)))
        if heard is None or not heard.notices:
            return
        to, record = Address(peer, heard.domain), KeyRecord.checked(heard.key_record)
        if own != self._own:  # They know nothing of the present key, and learn that this one is revoked.
            await self.enqueue(
                to, record, msgspec.msgpack.encode(Notice(received)), "notice", self.former(own)
            )
            return
        await self.enqueue(
            to, record, msgspec.msgpack.encode(Notice(received, move=self._offices.move)), "notice"
        )

        def told(writer: Writer) -> None:
            TOLD.put(writer, peer, replace(TOLD.get(writer, peer) or Told(), move=moved))

        if moved:
            await self._account.write(told)

    # Keys

    async def notify(self, to: Address, record: bytes, lock: Callable[[bytes], bytes]) -> None:
        """Send a contact our next key, in an envelope with no message. It is tried once."""
        checked, key = KeyRecord.checked(record, to.fingerprint), new_key()
        hybrid_key = await self._keys.hybrid_key(to)
        to, about = self._present(to), await self.about(to.fingerprint)
        with Payload(self._queue.folder) as payload:
            payload.finish()
            unsealed = Unsealed(
                self._sender,
                to,
                checked,
                new_id(),
                payload,
                key,
                lock(key),
                about=about,
                hybrid_key=hybrid_key,
            )
            await self._queue.try_once(unsealed, self._offices.others)

    async def unopened(self, signer: Proof, unopened: Unopened) -> None:
        notice = msgspec.msgpack.encode(Notice(unopened=unopened))
        await self.enqueue(signer.address, signer.record, notice, "notice")

    async def ask_again(self, signer: Proof) -> None:
        text = self.in_words(
            self._sender,
            signer.address,
            "A message of yours could not be opened",
            "This is from the recipient's Hashpost. One of your recent messages was sealed to a key that "
            "their account no longer has, as happens after a restore from a backup.",
            "Please send your latest mail to them again. If this answer comes again, remove the contact with "
            "`hashpost contact remove`, and invite them afresh.",
        )
        await self.enqueue(signer.address, signer.record, text, "mail")

    async def revoked(self, signer: Proof, own: str) -> None:
        """Tell a correspondent, once, that a key is retired. The words are for the first release."""
        name = f"{own}.{signer.address.fingerprint}"
        if self._account.peek(
            lambda reader: (
                rekeys.ANNOUNCED.get(reader, name) or CONTACTS.get(reader, signer.address.fingerprint)
            )
        ):
            return  # A contact is told of the successor too.
        sender = replace(self.former(own), successor=b"")
        text = self.in_words(
            sender,
            signer.address,
            "This address has been revoked",
            "This is from the recipient's Hashpost. Your message has arrived, but the address that you "
            "wrote to has been revoked, and others may be able to read it. Ask its owner for their new "
            "address, by some other way.",
        )
        with suppress(Withheld, Revoked, Invalid):
            await self.enqueue(signer.address, signer.record, text, "mail", sender)
            await self._account.write(lambda writer: rekeys.ANNOUNCED.put(writer, name, (self._now(), 1)))

    async def left(self) -> None:
        """Wait a while for what is in the queue to be tried."""
        await self._queue.tried(box_of(self._own), BATCH)

    def former(self, own: str) -> Sender:
        """A retired key as a sender. Its record is the revocation."""
        keys, revocation = next(
            both
            for both in zip(self._account.retired, self._offices.retired.revocations, strict=True)
            if both[1].fingerprint == own
        )
        address = f"{own}@{self._sender.address.partition('@')[2]}"
        return Sender(keys.identity, address, revocation.signed, self._sender.identity)

    def in_words(self, sender: Sender, to: Address, subject: str, *paragraphs: str) -> bytes:
        """A message for a peer whose daemon reads no notices."""
        header = [
            f"From: {sender.address}",
            f"To: {to}",
            f"Subject: {subject}",
            f"Date: {formatdate(self._now(), usegmt=True)}",
            "Auto-Submitted: auto-replied",
        ]
        body = "\n\n".join(
            textwrap.fill(text, 76, break_long_words=False, break_on_hyphens=False) for text in paragraphs
        )
        return "".join(f"{line}\r\n" for line in [*header, "", *body.splitlines()]).encode()

    def _present(self, address: Address) -> Address:
        return self._account.peek(lambda reader: peers.present(reader, address))

    async def enqueue(
        self, to: Address, record: KeyRecord, content: bytes, kind: Kind, former: Sender | None = None
    ) -> None:
        hybrid_key = await self._keys.hybrid_key(to)
        to, about = self._present(to), await self.about(to.fingerprint)
        sender, about = (former, replace(about, hybrid=None)) if former else (self._sender, about)
        with Payload(self._queue.folder) as payload:
            payload.write(content)
            payload.finish()
            key, owner = payload.envelope_key(), box_of(self._account.public.fingerprint)
            unsealed = Unsealed(
                sender,
                to,
                record,
                new_id(),
                payload,
                key,
                about=about,
                kind=kind,
                hybrid_key=hybrid_key,
            )
            await self._queue.add(unsealed, owner, self._now(), self._offices.others)
