"""What delivery does after a rekey. Every step can be repeated, by any device, whenever the account is open.

The collectors publish the revocations and the new key, and `names.filing` moves the names. This does the
rest, and says how far all of it has come.
"""

import logging
from collections.abc import Callable
from contextlib import suppress

import msgspec
from msgspec.structs import replace
from twisted.internet.defer import Deferred, DeferredLock

from delivery.book import AddressBook
from delivery.contacts import cards, pairs, phrases, successors
from delivery.contacts.formats import Card
from delivery.incoming.offices import Offices
from delivery.incoming.opening import Proof
from delivery.invitations import pending
from delivery.ordinary.providers import records as providers
from delivery.outgoing.notices import Notices
from delivery.state import peers, rekeys
from delivery.state.notes import Note
from delivery.state.rekeys import ANNOUNCED, REKEYS, Rekey
from delivery.transport.tasks import Signal, retry_delay, survivable
from delivery.wire.addresses import LOCAL, Address
from delivery.wire.records import KeyRecord
from delivery.wire.succession import Successor
from storage.account import Account, Change, Reader, Writer
from storage.errors import HashpostError, Problem
from storage.leases import within

log = logging.getLogger(__name__)

_PATIENCE = 120  # Seconds. A proof of work for each name is the slow part.
_LONGEST_PAUSE = 3600
_REPEAT_AFTER, _MOST_REPEATS = 7 * 86400, 8  # An office may lose the word, and nobody would know.
_RETRIED = "Hashpost keeps trying while the account is open."


class Progress(msgspec.Struct, frozen=True):
    check_phrase: str  # For contacts, who confirm the new key with it.
    done: list[str]
    pending: list[Problem]
    logins: list[str]  # The passwords that a thief has found in the account.


class Succession:
    """`relays` gives the hosts of the relays whose passwords the account holds."""

    def __init__(
        self,
        account: Account,
        offices: Offices,
        book: AddressBook,
        notices: Notices,
        relays: Callable[[], list[str]],
    ) -> None:
        self._account, self._offices, self._book, self._notices = account, offices, book, notices
        self._relays, self._now, self._own = relays, account.reactor.seconds, account.public.fingerprint
        self._phrase = phrases.of_key(account.public.identity)
        self._troubles: dict[str, str] = {}  # What could not be done in the last round, and why.
        self._news, self._turn = Signal(account.reactor), DeferredLock()

    async def run(self) -> None:
        if not self._account.retired:
            return
        self._account.watch(self._changed)
        calm = self._now()
        while True:
            try:
                await self.review()
                calm = calm if self._troubles else self._now()
                pause = retry_delay(self._now() - calm, _LONGEST_PAUSE) if self._troubles else _LONGEST_PAUSE
            except Exception as error:
                log.warning("the rekey cannot be followed up: %s", survivable(error))
                pause = 60
            await self._news.wait(pause)

    def _changed(self, change: Change) -> None:
        """A device that joins after the rekey may bring what it made before."""
        touched = bool(change.spaces & {pairs.PAIRS.space, pending.INVITATIONS.space})
        if touched and self._account.peek(self._is_behind):
            self._news.set()

    async def review(self) -> None:
        async with self._turn:
            if self._account.peek(self._is_behind):
                await self._account.write(self._replace)
            troubles = {}
            for former, card in await self._account.read(self._untold):
                try:
                    await self._announce(former, card)
                except HashpostError as error:
                    troubles[f"{card.name} has not been told of the new key"] = str(survivable(error))
            for former, peer in await self._account.read(self._unwarned):
                await self._notices.revoked(peer, former)
            for name in self._book.organisations.unmoved():
                try:
                    await self._book.organisations.inherit(name)
                except HashpostError as error:
                    troubles[f"The organisation {name} has not moved to a new key"] = str(survivable(error))
            self._troubles = troubles

    # Pairs, invitations, and who is to be told

    def _is_behind(self, reader: Reader) -> bool:
        unrecorded = rekeys.retired(self._account) - REKEYS.all(reader).keys()
        return bool(
            unrecorded
            or successors.stale_pairs(reader, self._account)
            or pending.stale(reader, self._account)
        )

    def _replace(self, writer: Writer) -> None:
        account, contacts = self._account, cards.CONTACTS.all(writer)
        paired = {
            pair_id: pairs.PAIRS.get(writer, pair_id) for pair_id in successors.stale_pairs(writer, account)
        }
        heard = peers.HEARD.all(writer)
        others = sorted(key for key, said in heard.items() if said.notices and key not in contacts)
        for place, keys in enumerate(account.retired):
            former = keys.public.fingerprint
            rekey = REKEYS.get(writer, former) or Rekey(
                sorted(self._offices.collectors), sorted(contacts), others
            )
            late = {
                pair.contact for pair in paired.values() if pair and pair.owner == (former if place else "")
            }
            REKEYS.put(writer, former, replace(rekey, contacts=sorted({*rekey.contacts, *late})))
        successors.replace_pairs(writer, account, self._now())
        pending.withdraw_stale(writer, account)
        if contacts:
            Note(
                account,
                f"rekeyed {self._own}",
                "Tell your contacts the check phrase of your new key",
                "Your contacts are told that your old address is revoked. A thief could tell them the same, "
                "so they cannot write to you until they have confirmed the new key. Give each this check "
                "phrase, in person or by voice:",
                f"    {self._phrase}",
                "Those who run the first release of Hashpost need a new invitation instead.",
            ).file(writer)

    def _untold(self, reader: Reader) -> list[tuple[str, Card]]:
        """Contacts, with each key that they may know the account by."""
        listed, found = {card.fingerprint: card for card in cards.listed(reader) if not card.revoked}, []
        for former in sorted(rekeys.retired(self._account)):
            rekey = REKEYS.get(reader, former)
            for card in filter(None, map(listed.get, rekey.contacts if rekey else ())):
                last, times = ANNOUNCED.get(reader, self._name(former, card)) or (0, 0)
                heard = peers.HEARD.get(reader, card.fingerprint)
                again = card.unconfirmed and heard and heard.notices and self._now() > last + _REPEAT_AFTER
                if card.fingerprint != former and (not times or (again and times < _MOST_REPEATS)):
                    found.append((former, card))
        return found

    def _unwarned(self, reader: Reader) -> list[tuple[str, Proof]]:
        """A look-up would tell them too, unless a thief leads it astray."""
        return [
            (former, Proof(Address(key, said.domain), KeyRecord.checked(said.key_record)))
            for former, rekey in REKEYS.all(reader).items()
            for key in rekey.others
            if not ANNOUNCED.get(reader, f"{former}.{key}") and (said := peers.HEARD.get(reader, key))
        ]

    def _name(self, former: str, card: Card) -> str:
        return f"{former}.{self._own}.{card.fingerprint}"

    async def _announce(self, former: str, card: Card) -> None:
        account, key = self._account, card.fingerprint
        to, domain = Address(key, card.hash_address.partition("@")[2]), self._book.names.mailbox or LOCAL
        contact, offer = account.peek(lambda r: (cards.CONTACTS.get(r, key), successors.offer(r, key)))
        known = contact.key_record if contact else None
        record = KeyRecord.checked(known, key) if known else await self._book.key_of(to)
        successor = Successor(
            former, key, domain, KeyRecord.of(account.keys).signed, self._offices.hybrid, offer
        )
        sender = replace(self._notices.former(former), successor=successor.signed(account.keys.identity))
        text = self._notices.in_words(
            sender,
            to,
            "This address has been revoked",
            "This is from the sender's Hashpost. They have replaced their keys, and revoked this address. "
            "Do not write to it any more. Their new address is said to be:",
            f"{self._own}@{domain}",
            "Whoever has stolen their old key could send you the same words. So talk to them in person or by "
            "voice. Then remove the contact with `hashpost contact remove`, and invite them afresh.",
        )
        await self._notices.enqueue(to, record, text, "mail", sender)

        def told(writer: Writer) -> None:
            _, times = ANNOUNCED.get(writer, name := self._name(former, card)) or (0, 0)
            ANNOUNCED.put(writer, name, (self._now(), times + 1))

        await account.write(told)

    # For the user

    def problems(self) -> list[Problem]:
        return [Problem(f"{what}: {why}.", _RETRIED) for what, why in self._troubles.items()]

    async def progress(self) -> Progress:
        """Try every step now, and say what is done and what is not. What is left goes on by itself."""
        await within(self._account.reactor, _PATIENCE, Deferred.fromCoroutine(self._try_all()))
        offices, book, done = self._offices, self._book, []
        left = offices.problems() + book.problems() + self.problems()
        for domain, collector in offices.collectors.items():
            place = collector.box.place
            retired = [one for (_, at), one in offices.retired.collectors.items() if at == domain]
            if not all(one.is_published for one in retired):
                left.append(Problem(f"The old address is not yet revoked at {place}.", _RETRIED))
            elif place in offices.retired.preempted():
                done.append(
                    f"Somebody else had revoked the old address at {place} already. They have your old keys, "
                    "and may have taken the mail that waited there."
                )
            elif retired:
                done.append(f"The old address is revoked at {place}.")
            if not collector.is_published:
                left.append(Problem(f"The new address is not yet registered at {place}.", _RETRIED))
        unmoved = book.names.unmoved()
        done += [f"{name} has the new key." for name in book.names.held() if name not in unmoved]
        left += [
            Problem(f"{name} does not have the new key yet.", _RETRIED)
            for name in unmoved
            if book.names.owns(name)
        ]
        behind = set(map(str, book.organisations.unmoved()))
        done += [
            f"The organisation {name} has a new key. If a domain vouches for it, replace the TXT record with"
            f" the one from `hashpost org show {self._account.name} {name}`."
            for name in await book.organisations.owned()
            if name not in behind
        ]
        untold = {card.name for _, card in await self._account.read(self._untold)}
        if told := [
            card.name for card in await book.contacts() if card.name not in untold and not card.revoked
        ]:
            done.append(f"Word of the new key is on its way to {', '.join(told)}.")
        return Progress(self._phrase, done, list(dict.fromkeys(left)), self._logins())

    async def _try_all(self) -> None:
        offices = self._offices  # Each key is registered on the strength of the one before.
        steps = [one.publish for one in (*offices.retired.collectors.values(), *offices.collectors.values())]
        steps += [collector.collect_now for collector in offices.every]
        for step in (*steps, self.review, self._book.names.refresh, self._notices.left):
            with suppress(HashpostError):
                await step()

    def _logins(self) -> list[str]:
        name = self._account.name
        return [
            f"Change the password of {one.address} at its provider, or withdraw Hashpost's access there, and "
            f"run `hashpost provider login {name} {one.address}`."
            for one in self._account.peek(providers.listed)
        ] + [
            f"Change your password at the relay {host}, and run `hashpost relay login {name}`."
            for host in self._relays()
        ]
