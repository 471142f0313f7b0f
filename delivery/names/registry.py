"""Speaking to a key server, whose every answer is checked."""

import itertools
from collections.abc import Callable, Sequence

import msgspec
from msgspec.structs import replace
from nacl.signing import SigningKey

from delivery.names.spelling import Name
from delivery.transport.client import OfficeClient
from delivery.wire import names, proof
from delivery.wire.addresses import box_of
from delivery.wire.names import Holding, Membership, NameState, Order, part_hash
from delivery.wire.requests import Wanted
from storage.errors import Invalid
from storage.keys import fingerprint
from storage.threads import in_thread

Progress = Callable[[str, int, int], None]

_PATIENCE = 10  # Seconds. A mail client is waiting for its answer to RCPT.
_BATCH = 1 << 15  # Tries between two chances to cancel.


class Dishonest(Invalid):
    """The key server's answer fails a check."""


class Standing(msgspec.Struct, frozen=True):
    """What a key server has on a name and, for a member, on the organisation."""

    name: Name
    serials: tuple[int, int]  # The name's and, for a member, the organisation's.
    holding: Holding | None
    organisation: Holding | None

    @property
    def serial(self) -> int:
        return self.serials[0]

    @property
    def route(self) -> str:
        assert self.holding
        return self.holding.route or (self.organisation.route if self.organisation else "")


class Registry:
    def __init__(self, client: OfficeClient, server: str | None) -> None:
        self._client, self.configured = client, server

    @property
    def server(self) -> str:
        if not self.configured:
            raise Invalid("names need a key server; set `key_server` or `home`")
        return self.configured

    def at(self, server: str) -> "Registry":
        return Registry(self._client, server)

    async def entries(
        self, hashes: list[bytes], known: Sequence[int] = (), wait: float = 0
    ) -> list[NameState]:
        """Unchecked."""
        lookup = names.Lookup(hashes, list(known), wait)
        found = await self._client.ask(
            self.server, names.LOOKUP, lookup, list[NameState], seconds=wait + _PATIENCE
        )
        if len(found) != len(hashes):
            raise Dishonest(f"the key server {self.server} answered another question")
        return found

    async def standing(self, name: Name) -> Standing:
        asked = [name, name.parent] if name.is_member else [name]
        entries = await self.entries([each.hash for each in asked])
        holding, *parents = map(self._checked, asked, entries)
        parent = parents[0] if parents else None
        membership = holding.record.member_of if holding else None
        if membership and (parent is None or membership.key not in parent.keys):
            holding = None  # The organisation that took this member in is gone.
        return Standing(name, (entries[0].serial, entries[1].serial if parents else 0), holding, parent)

    async def routes_since(self, name: Name, serials: tuple[int, int], key: bytes) -> set[str]:
        """Every route that the member with `key` may have had, from those serials on."""
        own = [each for each in await self._history(name, serials[0]) if each.key == key]
        routes = {each.route for each in own}
        if "" in routes:
            keys = {each.record.member_of.key for each in own if each.record.member_of}
            parents = await self._history(name.parent, serials[1])
            routes |= {each.route for each in parents if keys.intersection(each.keys)}
        return routes - {""}

    async def _history(self, name: Name, first: int) -> list[Holding]:
        request = names.History(name.hash, first)
        entries = await self._client.ask(
            self.server, names.HISTORY, request, list[NameState], seconds=_PATIENCE
        )
        return [holding for entry in entries[: names.MAX_LOOKUP] if (holding := self._checked(name, entry))]

    def _checked(self, name: Name, entry: NameState) -> Holding | None:
        try:
            holding = names.checked(entry, self.server, name.hash)
            if holding:
                member_of = holding.record.member_of
                expected = part_hash(name.organisation) if name.is_member else None
                if (member_of.organisation if member_of else None) != expected:
                    raise Invalid("the name record names the wrong organisation")
                if name.user and not holding.record.key_record:
                    raise Invalid("the name record has no key record")
        except Invalid as error:
            raise Dishonest(f"the key server {self.server} gave a bad answer for {name}: {error}") from None
        return holding

    async def difficulty(self, office: str) -> int:
        return (await self._client.ask(office, names.TERMS, None, names.Terms)).difficulty

    async def prove(self, name: Name, key: bytes, progress: Progress) -> proof.Proof:
        bits = await self.difficulty(self.server)
        nonces = []
        for part in range(proof.PARTS):
            progress("Proof of work", part, proof.PARTS)
            for start in itertools.count(0, _BATCH):
                tried = range(start, start + _BATCH)
                if (nonce := await in_thread(proof.search, name.hash, key, bits, part, tried)) is not None:
                    nonces.append(nonce)
                    break
        progress("Proof of work", proof.PARTS, proof.PARTS)
        return proof.Proof(bits, tuple(nonces))

    async def file(self, name: Name, record: bytes, token: bytes | None = None) -> None:
        filing = names.Filing(record, part_hash(name.user), part_hash(name.organisation), token)
        await self._client.ask(self.server, names.FILE, filing, type(None))

    async def outrun(self, name: Name, key: SigningKey, known: int) -> None:
        """File the name's record again until its serial is past `known`.

        A key server that was restored from a backup counts from an earlier serial, and senders who have seen
        a later one refuse that. The server takes only the next serial, so it is one step at a time.
        """
        holding = (await self.standing(name)).holding
        if holding and holding.key == bytes(key.verify_key):
            for serial in range(holding.serial + 1, known + 2):
                await self.file(name, replace(holding.record, serial=serial, route=holding.route).signed(key))

    async def handed_over(
        self, name: Name, holding: Holding, old: SigningKey, new: SigningKey, progress: Progress
    ) -> names.NameRecord:
        """The next record of a name that goes from one key to another."""
        key = bytes(new.verify_key)
        handover = names.Handover(self.server, name.hash, key).signed(old)
        return replace(
            holding.record,
            serial=holding.serial + 1,
            route=holding.route,
            proof=await self.prove(name, key, progress),
            handovers=(*holding.record.handovers, handover)[-names.MAX_HANDOVERS :],
        )

    async def replace_holder(
        self, name: Name, record: names.NameRecord, old: SigningKey, new: SigningKey
    ) -> None:
        """At a key server of the first release, which knows no handover. The name is free for a moment."""
        await self.order(name, Order("remove", self.server, name.hash, record.serial), old)
        await self.file(name, replace(record, serial=record.serial + 1).signed(new))

    async def order(self, name: Name, order: Order, key: SigningKey) -> None:
        ordering = names.Ordering(order.signed(key), part_hash(name.user), part_hash(name.organisation))
        await self._client.ask(self.server, names.ORDER, ordering, type(None))

    async def has_box(self, office: str, key: bytes) -> bool:
        wanted = Wanted(office, box_of(fingerprint(key)))
        return (await self._client.look_up(office, [wanted]))[0].record is not None

    async def admit(
        self, office: str, record: bytes, token: bytes, organisation: bytes | None = None
    ) -> None:
        """Open a member's drop box at `office`."""
        await self._client.ask(office, names.ADMIT, names.Admission(record, token, organisation), type(None))


def quietly(what: str, done: int, total: int) -> None:
    """Progress that nobody watches."""


def membership(name: Name, key: bytes) -> Membership:
    return Membership(part_hash(name.organisation), key)
