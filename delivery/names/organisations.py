"""Running an organisation. Its key comes from the master key of the account that registered it."""

from collections.abc import Callable, Sequence

from msgspec.structs import replace
from nacl.signing import SigningKey

from delivery.names import spelling, tokens
from delivery.names.pins import NotRegistered, Pins
from delivery.names.registry import Progress, Registry, Standing
from delivery.names.spelling import Name
from delivery.names.table import Table
from delivery.wire.addresses import checked_domain, is_alt
from delivery.wire.names import MAX_VALIDATIONS, Holding, NameRecord, Order
from storage.account import Account, Writer
from storage.errors import AlreadyExists, Invalid

# The key server cannot list names, so the owner keeps the lists. Each value is the key server's domain.
ORGANISATIONS: Table[str] = Table("organisations", str)
MEMBERS: Table[str] = Table("members", str)


def _office(text: str) -> str:
    domain = checked_domain(text)
    if is_alt(domain):
        raise Invalid("a route is the domain of a post office, and none is under .alt")
    return domain


def _claims(domains: Sequence[str]) -> tuple[str, ...]:
    if len(domains) > MAX_VALIDATIONS:
        raise Invalid(f"an organisation has at most {MAX_VALIDATIONS} validations")
    return tuple(dict.fromkeys(f"dns:{checked_domain(domain)}" for domain in domains))


class Organisations:
    def __init__(self, account: Account, registry: Registry, pins: Pins) -> None:
        self._account, self._registry, self._pins = account, registry, pins

    def key(self, name: Name) -> SigningKey:
        return SigningKey(self._account.keys.subkey(f"organisation {name.organisation}"))

    async def owned(self) -> list[str]:
        return sorted(await self._account.read(ORGANISATIONS.all))

    async def _own(self, name: Name) -> Holding:
        holding = (await self._registry.standing(name.parent)).holding
        if holding is None:
            raise NotRegistered(
                f"the organisation {name.parent} is not registered at {self._registry.server}"
            )
        if holding.key != bytes(self.key(name).verify_key):
            raise Invalid(f"the organisation {name.parent} belongs to another account")
        return holding

    async def register(self, name: Name, route: str, domains: Sequence[str], progress: Progress) -> Standing:
        route, claims, key = _office(route), _claims(domains), self.key(name)
        server, standing = self._registry.server, await self._registry.standing(name)
        if standing.holding is None:
            proof = await self._registry.prove(name, bytes(key.verify_key), progress)
            record = NameRecord(server, name.hash, standing.serial + 1, route, proof, validations=claims)
            await self._registry.file(name, record.signed(key))
        elif standing.holding.key != bytes(key.verify_key):
            raise AlreadyExists(f"the organisation name {name} is taken")
        elif (standing.route, standing.holding.record.validations) != (route, claims):
            raise AlreadyExists(
                f"{name} is yours already; change it with `hashpost org move` or `org validate`"
            )
        await self._account.write(lambda writer: ORGANISATIONS.put(writer, str(name), server))
        return await self._pins.trust(name)

    async def _update(self, name: Name, change: Callable[[NameRecord], NameRecord]) -> Standing:
        holding = await self._own(name)
        record = replace(change(holding.record), serial=holding.serial + 1)
        await self._registry.file(name, record.signed(self.key(name)))
        return await self._pins.trust(name)

    async def validate(self, name: Name, domains: Sequence[str]) -> Standing:
        return await self._update(name, lambda record: replace(record, validations=_claims(domains)))

    async def move(self, name: Name, route: str, progress: Progress) -> Standing:
        """Open the members' drop boxes first, so that mail arrives even for those who are away."""
        route = _office(route)
        await self._own(name)
        await self._registry.difficulty(route)  # A mistyped route would strand everybody.
        members = await self._members(name)
        for done, member in enumerate(members):
            progress("Opening drop boxes", done, len(members))
            holding = (await self._registry.standing(member)).holding
            if holding and not holding.route:
                await self._open_box(member, holding, route)
        progress("Opening drop boxes", len(members), len(members))
        return await self._update(name, lambda record: replace(record, route=route))

    async def _open_box(self, member: Name, holding: Holding, route: str) -> None:
        # The serial is one that has been used, so this token is worth nothing at the key server.
        assert holding.entry.record
        token = Order("admit", self._registry.server, member.hash, holding.record.serial, route)
        await self._registry.admit(route, holding.entry.record, token.signed(self.key(member)))

    async def delete(self, name: Name) -> None:
        holding, members = await self._own(name), await self._members(name)
        order = Order("remove", self._registry.server, name.hash, holding.serial + 1)
        await self._registry.order(name, order, self.key(name))

        def forget(writer: Writer) -> None:
            ORGANISATIONS.put(writer, str(name), None)
            for member in members:
                MEMBERS.put(writer, str(member), None)

        await self._account.write(forget)

    async def _members(self, name: Name) -> list[Name]:
        await self._account.receive()
        everyone = map(spelling.person, sorted(await self._account.read(MEMBERS.all)))
        return [member for member in everyone if member.parent == name]

    async def members(self, name: Name) -> list[Standing]:
        await self._own(name)
        return [await self._registry.standing(member) for member in await self._members(name)]

    async def invite(self, member: Name, route: str | None) -> str:
        """A token that registers `member` once."""
        await self._own(member)
        server, standing = self._registry.server, await self._registry.standing(member)
        if standing.holding:
            raise AlreadyExists(f"{member} is registered already")
        token = Order("admit", server, member.hash, standing.serial + 1, _office(route) if route else "")
        await self._account.write(lambda writer: MEMBERS.put(writer, str(member), server))
        return tokens.spelled(token.signed(self.key(member)))

    async def reroute(self, member: Name, route: str | None) -> str:
        """With no route, the member follows the organisation. Returns where their mail goes."""
        organisation, standing = await self._own(member), await self._registry.standing(member)
        if standing.holding is None:
            raise NotRegistered(f"{member} is not registered")
        route = _office(route) if route else ""
        await self._open_box(member, standing.holding, route or organisation.route)
        order = Order("route", self._registry.server, member.hash, standing.serial + 1, route)
        await self._registry.order(member, order, self.key(member))
        return route or organisation.route

    async def remove(self, member: Name) -> None:
        """Also withdraws a token that has not been used."""
        await self._own(member)
        standing = await self._registry.standing(member)
        if standing.holding is None and member not in await self._members(member.parent):
            raise NotRegistered(f"{member} is neither registered nor invited")
        order = Order("remove", self._registry.server, member.hash, standing.serial + 1)
        await self._registry.order(member, order, self.key(member))
        await self._account.write(lambda writer: MEMBERS.put(writer, str(member), None))
