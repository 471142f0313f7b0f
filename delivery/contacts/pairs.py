"""Pair keys in the account: using them, rotating them and erasing them. `ratchet` has the rules."""

import logging
from collections.abc import Awaitable, Callable
from functools import partial

from msgspec.structs import replace

from delivery.contacts import ratchet
from delivery.contacts.ratchet import Letter, Locked, NoKey, OwnKey, Pair, Ring, TheirKey
from delivery.names.held import HELD
from delivery.state import keyring, rekeys
from delivery.state.table import Table
from delivery.transport.tasks import Signal, retry_delay
from delivery.wire.addresses import Address
from storage import errors
from storage.account import Account, Change, Reader, Writer
from storage.errors import Damaged, HashpostError, Invalid

log = logging.getLogger(__name__)

PAIRS: Table[Pair] = Table("pairs", Pair)
_KEYS = "pair-keys:"
_TEND_EVERY = 3600

Notify = Callable[[Address, bytes, Callable[[bytes], bytes]], Awaitable[None]]


def _keys(pair: str) -> Table[OwnKey | TheirKey]:
    return Table(_KEYS + pair, OwnKey | TheirKey)


def _filed(ring: Ring | None) -> dict[str, OwnKey | TheirKey]:
    keys: list[OwnKey | TheirKey] = [*ring.own, *ring.theirs] if ring else []
    return {f"{'own' if isinstance(key, OwnKey) else 'their'}.{key.public.hex()}": key for key in keys}


def load(reader: Reader, pair_id: str) -> Ring | None:
    pair, keys = PAIRS.get(reader, pair_id), sorted(_keys(pair_id).all(reader).values(), key=ratchet.rank)
    own = [key for key in keys if isinstance(key, OwnKey)]
    theirs = [key for key in keys if isinstance(key, TheirKey)]
    return Ring(pair_id, pair, own, theirs) if pair and own and theirs else None


def store(writer: Writer, pair_id: str, ring: Ring | None) -> None:
    table, filed = _keys(pair_id), _filed(ring)
    # New keys go before old ones are deleted, so that no device ever sees a ring with none.
    for name in [*filed, *(table.all(writer).keys() - filed.keys())]:
        table.put(writer, name, filed.get(name))
    PAIRS.put(writer, pair_id, ring.pair if ring else None)


def open_pairs(reader: Reader) -> dict[str, str]:
    """The pair to seal with, by the contact's fingerprint."""
    by_age = sorted(PAIRS.all(reader).items(), key=lambda item: (item[1].made, item[0]))
    return {pair.contact: pair_id for pair_id, pair in by_age if not (pair.closed or pair.they_closed)}


def close(writer: Writer, contact: str, now: float, before: tuple[int, str] | None = None) -> None:
    """Seal no more mail with this contact's pairs. Their keys stay until the contact has stopped too.

    `before` is a pair's time and id. Both sides order pairs by those, whichever they finished first.
    """
    for pair_id, pair in PAIRS.all(writer).items():
        if pair.contact == contact and not pair.closed and (before is None or (pair.made, pair_id) < before):
            PAIRS.put(writer, pair_id, replace(pair, closed=now))


class Pairs:
    """`late` is given the third message of an exchange that this account has not finished."""

    def __init__(
        self,
        account: Account,
        mailbox: Callable[[], str],
        notify: Notify,
        late: Callable[[bytes], Awaitable[None]],
    ) -> None:
        self._account, self._mailbox, self._notify, self._late = account, mailbox, notify, late
        self._now: Callable[[], float] = account.reactor.seconds
        self._wake = Signal(account.reactor)
        self._touched: set[str] = set()
        self._caught_up = self._drained = self._erased = 0.0
        self._compaction_due = False
        self._known_mailbox, self._mailbox_since = mailbox(), self._now()
        account.watch(self._changed)

    async def _update(self, pair_id: str, change: Callable[[Ring], Ring | None]) -> None:
        def update(writer: Writer) -> None:
            if ring := load(writer, pair_id):
                store(writer, pair_id, change(ring))

        await self._account.write(update)

    async def _catch_up(self) -> None:
        began = self._now()
        await self._account.receive()
        self._caught_up = began

    def _is_stale(self, ring: Ring) -> bool:
        """Whether another device may have heard, long ago, that the contact's key is retired."""
        return self._now() - max(ring.theirs[-1].learned, self._caught_up) > ratchet.TRUST_FOR

    def _is_usable(self, ring: Ring) -> bool:
        return ring.pair.owner == rekeys.owner(self._account) and not ring.pair.waiting

    async def lock(self, contact: str, content_key: bytes) -> bytes | None:
        def current(reader: Reader) -> Ring | None:
            pair_id = open_pairs(reader).get(contact)
            return load(reader, pair_id) if pair_id else None

        ring = await self._account.read(current)
        if ring and self._is_stale(ring):
            await self._catch_up()
            ring = await self._account.read(current)
        if ring is None or not self._is_usable(ring):
            return None
        mailbox, now = self._mailbox(), self._now()
        if ratchet.has_news(ring, mailbox):
            await self._update(ring.id, partial(ratchet.told, mailbox=mailbox, now=now))
        return ratchet.lock(ring, content_key, mailbox, now)

    async def unlock(self, blob: bytes) -> tuple[bytes, Ring]:
        """The content key, and the ring of the contact who sealed it, as it is afterwards."""
        locked = ratchet.parse(blob)
        if not self._key_for(locked):
            await self._catch_up()  # Another device may have made the key.
        if not self._key_for(locked) and locked.confirm:
            await self._late(locked.confirm)
        found = self._key_for(locked)
        if found is None and not self._account.complete:
            raise Damaged("its key may be among the changes that the store withholds")
        if found is None:
            raise NoKey("it is sealed to a contact's key that this account has erased, or never had")
        ring, key = found
        letter = ratchet.unlock(ring.pair, key, locked)
        heard = partial(ratchet.heard, letter=letter, now=self._now())
        if heard(ring) != ring:
            await self._update(ring.id, heard)
        return letter.content_key, heard(ring)

    async def renew(self, blob: bytes, signer: str) -> bytes | None:
        """A letter with a key in place of the one that `blob` needs. None if the whole pair is lost."""
        locked = ratchet.parse(blob)
        current = partial(self._account.peek, partial(load, pair_id=locked.pair))
        if (ring := current()) is None or ring.pair.contact != signer:
            return None
        await self._update(ring.id, partial(ratchet.renewed, lost=locked.to, now=self._now()))
        await self._rotate(current() or ring)
        return ratchet.signed_letter(current() or ring, b"", self._mailbox(), self._now())

    async def renewed(self, pair_id: str, signer: str, signed: bytes | None) -> bool:
        """Take in what the contact's `renew` gave. True if that has ended the pair."""
        ring, now = self._account.peek(partial(load, pair_id=pair_id)), self._now()
        if ring is None or ring.pair.contact != signer:
            return False
        if signed is None:
            closed = ring.pair.they_closed or now
            await self._update(pair_id, lambda r: replace(r, pair=replace(r.pair, they_closed=closed)))
            return ring.is_open
        letter, key = Letter.opened(signed)
        if key != ring.pair.their_key:
            raise Invalid("the new key is not signed by the contact's pair key")
        await self._update(pair_id, partial(ratchet.heard, letter=letter, now=now))
        return False

    def _key_for(self, locked: Locked) -> tuple[Ring, OwnKey] | None:
        ring = self._account.peek(lambda reader: load(reader, locked.pair))
        return next(((ring, key) for key in ring.own if key.public == locked.to), None) if ring else None

    def drained(self, at: float) -> None:
        """All that reached any drop box before that time has been dealt with."""
        first, self._drained = at and not self._drained, at
        if first:
            self._touched.add(PAIRS.space)
            self._wake.set()

    def _changed(self, change: Change) -> None:
        spaces = {space for space in change.spaces if space == PAIRS.space or space.startswith(_KEYS)}
        if HELD.space in change.spaces and (mailbox := self._mailbox()) != self._known_mailbox:
            self._known_mailbox, self._mailbox_since = mailbox, self._now()
            spaces.add(PAIRS.space)
        if change.spaces & {keyring.HYBRID_RECORDS.space, *keyring.OFFER_SPACES}:
            spaces.add(PAIRS.space)
        if spaces:
            self._touched |= spaces
            self._wake.set()

    async def run(self) -> None:
        self._touched.add(PAIRS.space)
        tended_all, failing_since = 0.0, None
        while True:
            touched, self._touched = self._touched, set()
            everything = PAIRS.space in touched or self._now() - tended_all >= _TEND_EVERY
            tended_all = self._now() if everything else tended_all
            try:
                await self.tend(None if everything else {space.removeprefix(_KEYS) for space in touched})
                failing_since = None
            except errors.Locked:
                return
            except HashpostError as error:
                log.info("pair keys are left as they are for now: %s", error)
                failing_since, tended_all = failing_since or self._now(), 0
            await self._wake.wait(retry_delay(self._now() - (failing_since or 0), _TEND_EVERY))

    async def tend(self, only: set[str] | None = None) -> None:
        def read(reader: Reader) -> list[Ring]:
            return [
                ring for each in (PAIRS.all(reader) if only is None else only) if (ring := load(reader, each))
            ]

        rings = await self._account.read(read)
        for ring in rings:
            await self._rotate(ring)
        if only is None:
            await self._erase(rings)
        failure = None
        for ring in rings:
            try:
                if self._owes_notice(ring):
                    await self._send_notice(ring.id)
            except (errors.Unavailable, errors.LoginFailed) as error:
                failure = error  # It holds up no other contact, and is soon tried again.
        if failure:
            raise failure

    async def _rotate(self, ring: Ring) -> None:
        if ratchet.rotated(ring, self._now()) is not ring:
            await self._update(ring.id, partial(ratchet.rotated, now=self._now()))
        elif all(key.stored for key in ring.own):
            return
        waiting = self._account.peek(lambda reader: load(reader, ring.id))
        await self._account.flush()
        safe = {key.public for key in waiting.own} if waiting else set()
        await self._update(
            ring.id,
            lambda r: replace(r, own=[replace(k, stored=k.stored or k.public in safe) for k in r.own]),
        )

    async def _erase(self, rings: list[Ring]) -> None:
        """At most daily, because it takes a checkpoint to get a deleted record out of the store."""
        prune = partial(ratchet.pruned, drained=self._drained)
        due = [ring.id for ring in rings if prune(ring) != ring]
        if due and self._now() - self._erased >= ratchet.DAY:
            self._erased, self._compaction_due = self._now(), True
            for pair_id in due:
                await self._update(pair_id, prune)
        if self._compaction_due:
            await self._account.compact()
            self._compaction_due = False

    def _hybrid_news(self, ring: Ring) -> int:
        return self._account.peek(
            lambda reader: ratchet.hybrid_news(
                reader.level() > 1, keyring.HYBRID_RECORDS.get(reader, ring.pair.contact) is not None
            )
        )

    def _owes_notice(self, ring: Ring) -> bool:
        if not self._is_usable(ring) or self._account.peek(
            lambda r: keyring.is_revoked(r, ring.pair.contact)
        ):
            return False
        if ring.is_open and ring.pair.told_hybrid < self._hybrid_news(ring):
            return True
        return ratchet.owes_notice(ring, self._mailbox(), self._now(), self._mailbox_since)

    async def _send_notice(self, pair_id: str) -> None:
        await self._catch_up()  # Another device may have sent it.
        ring = self._account.peek(lambda reader: load(reader, pair_id))
        mailbox, now = self._mailbox(), self._now()
        if ring is None or not self._owes_notice(ring):
            return
        address, news = Address(ring.pair.contact, ring.theirs[-1].mailbox), self._hybrid_news(ring)
        try:
            await self._notify(
                address, ring.pair.key_record, partial(ratchet.lock, ring, mailbox=mailbox, now=now)
            )
        except (Invalid, errors.NotFound, errors.TooLarge):
            return  # The next round tries again.
        await self._update(
            pair_id, lambda r: ratchet.told(replace(r, pair=replace(r.pair, told_hybrid=news)), mailbox, now)
        )
