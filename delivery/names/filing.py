"""Signing the records of an account's own names, and filing them at a key server."""

from typing import Protocol

from msgspec.structs import replace

from delivery.names.held import Held
from delivery.names.pins import NotRegistered, Pins
from delivery.names.registry import Progress, Registry, Standing, membership, quietly
from delivery.state import rekeys
from delivery.wire.names import NameRecord, Order
from delivery.wire.records import HybridKey, KeyRecord
from storage.account import Account
from storage.errors import AlreadyExists, Invalid, Unavailable


class Home(Protocol):
    """The account's post office, and the others that it collects from."""

    home: str | None
    hybrid: HybridKey | None

    async def publish(self) -> None: ...

    def also_collect(self, domains: set[str]) -> None: ...


class Filing:
    def __init__(self, account: Account, offices: Home, pins: Pins) -> None:
        self._account, self._offices, self._pins = account, offices, pins
        self._record = KeyRecord.of(account.keys).signed

    async def person(self, registry: Registry, standing: Standing, home: str, progress: Progress) -> None:
        """Registers the name, or brings its route up to date."""
        name, holding = standing.name, standing.holding
        if holding and holding.route == home:
            return
        key = self._account.public.identity
        proof = holding.record.proof if holding else await registry.prove(name, key, progress)
        record = NameRecord(
            registry.server,
            name.hash,
            standing.serial + 1,
            home,
            proof,
            self._record,
            hybrid=self._offices.hybrid,
        )
        await registry.file(name, record.signed(self._account.keys.identity))

    async def member(
        self, registry: Registry, standing: Standing, token: bytes | None, progress: Progress
    ) -> None:
        name, organisation, server = standing.name, standing.organisation, registry.server
        if token is None:
            raise Invalid(f"{name} needs a token from the organisation; pass it with --token")
        order, signer = Order.opened(token)
        if order.server != server:
            raise Invalid(f"the token is for the key server {order.server}, but `key_server` is {server}")
        if organisation is None:
            raise NotRegistered(
                f"the organisation {name.parent} is not registered at the key server {server}"
            )
        if signer != organisation.key:
            raise Invalid(f"the token is not signed by the organisation {name.parent}")
        if order.serial != standing.serial + 1:
            raise Invalid("the token has been used or withdrawn; ask the organisation for a new one")
        proof = await registry.prove(name, self._account.public.identity, progress)
        record = NameRecord(
            server,
            name.hash,
            order.serial,
            order.route,
            proof,
            self._record,
            membership(name, signer),
            hybrid=self._offices.hybrid,
        ).signed(self._account.keys.identity)
        await registry.admit(order.route or organisation.route, record, token, organisation.entry.record)
        await registry.file(name, record, token)

    def renewed(self, standing: Standing, record: NameRecord) -> NameRecord:
        """With the present keys of the account and of the organisation."""
        member_of = membership(standing.name, standing.organisation.key) if standing.organisation else None
        hybrid = self._offices.hybrid or record.hybrid
        return replace(record, key_record=self._record, hybrid=hybrid, member_of=member_of)

    async def inherit(self, registry: Registry, standing: Standing, held: Held) -> Standing:
        """Move a name from a key that a rekey has replaced."""
        name, holding, new = standing.name, standing.holding, self._account.keys.identity
        pin = self._pins.pinned(name)
        unfinished = pin is not None and pin.key in rekeys.retired(self._account)
        old = next(
            (k.identity for k in self._account.retired if holding and k.public.identity == holding.key), None
        )
        if holding and old:
            record = await registry.handed_over(name, holding, old, new, quietly)
            record = self.renewed(standing, replace(record, hybrid=None))
            try:
                await registry.file(name, record.signed(new))
            except AlreadyExists:
                if (await registry.standing(name)).serial != standing.serial:
                    raise Unavailable(f"{name} changed while it was moved to the new key") from None
                if name.is_member:
                    raise Invalid(
                        f"the key server {registry.server} is too old to move it to the new key, so the "
                        "organisation must remove it and give you a new token"
                    ) from None
                await registry.replace_holder(name, record, old, new)
        elif holding is None and unfinished and not (name.is_member or held.lost or held.leaving):
            await self.person(registry, standing, held.route, quietly)
        elif not (unfinished and holding and holding.key == self._account.public.identity):
            return standing
        return await self._pins.trust(name, self._account.public.fingerprint, registry)

    async def put_back(self, registry: Registry, standing: Standing, route: str, known: int) -> Standing:
        """The key server was restored from a backup. Only a member who is not in it needs more: a token."""
        name, holding = standing.name, standing.holding
        if not name.is_member and (holding is None or holding.key == self._account.public.identity):
            await self.person(registry, standing, route, quietly)
        await registry.outrun(name, self._account.keys.identity, known)
        return await registry.standing(name)
