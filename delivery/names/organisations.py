"""Running an organisation. Its key comes from the master key of the account that registered it."""

from collections.abc import Callable, Sequence

from msgspec.structs import replace
from nacl.signing import SigningKey

from delivery.names import spelling, tokens
from delivery.names.pins import NotRegistered, Pins
from delivery.names.registry import Progress, Registry, Standing, quietly
from delivery.names.spelling import Name
from delivery.state import rekeys
from delivery.state.table import Table
from delivery.wire.addresses import checked_domain, is_alt
from delivery.wire.names import MAX_VALIDATIONS, Holding, NameRecord, Order
from storage.account import Account
from storage.errors import AlreadyExists, Invalid, Unavailable
from storage.keys import fingerprint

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

    def key(self, name: Name, public: bytes | None = None) -> SigningKey:
        """The present one, unless `public` is that of an earlier one."""
        line = [
            SigningKey(each.subkey(f"organisation {name.organisation}"))
            for each in rekeys.line(self._account)
        ]
        return next((key for key in line if bytes(key.verify_key) == public), line[-1])

    def unmoved(self) -> list[Name]:
        """Those that are not known to have the key that comes from the account's present one."""
        names = map(spelling.organisation, sorted(self._account.peek(ORGANISATIONS.all)))
        pins = {name: self._pins.pinned(name) for name in names}
        return [
            name
            for name, pin in pins.items()
            if not pin or pin.key != fingerprint(bytes(self.key(name).verify_key))
        ]

    async def inherit(self, name: Name) -> None:
        """Move it from the key that a rekey has replaced. Its members stay."""
        registry, new = self._at(name), self.key(name)
        holding = (await registry.standing(name)).holding
        if holding is None or bytes((old := self.key(name, holding.key)).verify_key) != holding.key:
            raise Invalid(
                f"it is no longer this account's; see `hashpost org show {self._account.name} {name}`"
            )
        if holding.key != bytes(new.verify_key):
            record = await registry.handed_over(name, holding, old, new, quietly)
            try:
                await registry.file(name, record.signed(new))
            except AlreadyExists:
                if (await registry.standing(name)).serial != holding.serial or await self._members(name):
                    raise Unavailable(
                        f"the key server {registry.server} does not take a handover; it may need an upgrade"
                    ) from None
                await registry.replace_holder(name, record, old, new)
        await self._pins.trust(name, fingerprint(bytes(new.verify_key)), registry)

    async def owned(self) -> list[str]:
        return sorted(await self._account.read(ORGANISATIONS.all))

    def _at(self, name: Name) -> Registry:
        """An organisation stays at the key server where it was registered."""
        server = self._account.peek(lambda reader: ORGANISATIONS.get(reader, str(name.parent)))
        return self._registry.at(server) if server else self._registry

    async def _own(self, name: Name) -> tuple[Registry, Holding]:
        registry = self._at(name)
        holding = (await registry.standing(name.parent)).holding
        if holding is None:
            raise NotRegistered(f"the organisation {name.parent} is not registered at {registry.server}")
        if holding.key != bytes(self.key(name, holding.key).verify_key):
            raise Invalid(f"the organisation {name.parent} belongs to another account")
        return registry, holding

    async def register(self, name: Name, route: str, domains: Sequence[str], progress: Progress) -> Standing:
        route, claims, key, registry = _office(route), _claims(domains), self.key(name), self._at(name)
        server, standing = registry.server, await registry.standing(name)
        if standing.holding is None:
            proof = await registry.prove(name, bytes(key.verify_key), progress)
            record = NameRecord(server, name.hash, standing.serial + 1, route, proof, validations=claims)
            await registry.file(name, record.signed(key))
        elif standing.holding.key != bytes(key.verify_key):
            raise AlreadyExists(f"the organisation name {name} is taken")
        elif (standing.route, standing.holding.record.validations) != (route, claims):
            raise AlreadyExists(
                f"{name} is yours already; change it with `hashpost org move` or `org validate`"
            )
        await self._account.write(lambda writer: ORGANISATIONS.put(writer, str(name), server))
        return await self._pin(registry, name, standing.serial)

    async def _pin(self, registry: Registry, name: Name, found: int) -> Standing:
        """`found` is the serial that the key server had. After a restore it is below the pinned one."""
        if (pin := self._pins.pinned(name)) and pin.server == registry.server and found < pin.serial:
            await registry.outrun(name, self.key(name), pin.serial)
        return await self._pins.trust(name, None, registry)

    async def _update(self, name: Name, change: Callable[[NameRecord], NameRecord]) -> Standing:
        registry, holding = await self._own(name)
        record = replace(change(holding.record), serial=holding.serial + 1)
        await registry.file(name, record.signed(self.key(name, holding.key)))
        return await self._pin(registry, name, holding.serial)

    async def validate(self, name: Name, domains: Sequence[str]) -> Standing:
        return await self._update(name, lambda record: replace(record, validations=_claims(domains)))

    async def move(self, name: Name, route: str, progress: Progress) -> Standing:
        """Open the members' drop boxes first, so that mail arrives even for those who are away."""
        route, (registry, organisation) = _office(route), await self._own(name)
        await registry.difficulty(route)  # A mistyped route would strand everybody.
        members = await self._members(name)
        for done, member in enumerate(members):
            progress("Opening drop boxes", done, len(members))
            holding = (await registry.standing(member)).holding
            if holding and not holding.route:
                await self._open_box(member, holding, route, organisation)
        progress("Opening drop boxes", len(members), len(members))
        return await self._update(name, lambda record: replace(record, route=route))

    async def _open_box(self, member: Name, holding: Holding, route: str, organisation: Holding) -> None:
        """Boxes that exist are passed over, so a move that met a rate limit goes on where it stopped."""
        if await self._registry.has_box(route, holding.key):
            return
        assert holding.entry.record and holding.record.member_of
        key = self.key(member, holding.record.member_of.key)
        # The serial is one that has been used, so this token is worth nothing at the key server.
        token = Order("admit", holding.record.server, member.hash, holding.record.serial, route)
        try:
            await self._registry.admit(
                route, holding.entry.record, token.signed(key), organisation.entry.record
            )
        except Invalid as error:
            raise Invalid(f"{member} gets no drop box: {error}") from None

    async def delete(self, name: Name) -> None:
        """Members go first: the same name gets the same key again, which would bring them back."""
        registry, holding = await self._own(name)
        for member in await self._members(name):
            await self._remove(registry, await registry.standing(member), holding)
        order = Order("remove", registry.server, name.hash, holding.serial + 1)
        await registry.order(name, order, self.key(name, holding.key))
        await self._account.write(lambda writer: ORGANISATIONS.put(writer, str(name), None))

    async def _members(self, name: Name) -> list[Name]:
        await self._account.receive()
        everyone = map(spelling.person, sorted(await self._account.read(MEMBERS.all)))
        return [member for member in everyone if member.parent == name]

    async def members(self, name: Name) -> list[Standing]:
        registry, _ = await self._own(name)
        return [await registry.standing(member) for member in await self._members(name)]

    async def invite(self, member: Name, route: str | None) -> str:
        """A token that registers `member` once."""
        registry, organisation = await self._own(member)
        server, standing = registry.server, await registry.standing(member)
        if standing.holding:
            raise AlreadyExists(f"{member} is registered already")
        token = Order("admit", server, member.hash, standing.serial + 1, _office(route) if route else "")
        await self._account.write(lambda writer: MEMBERS.put(writer, str(member), server))
        return tokens.spelled(token.signed(self.key(member, organisation.key)))

    async def reroute(self, member: Name, route: str | None) -> str:
        """With no route, the member follows the organisation. Returns where their mail goes."""
        registry, organisation = await self._own(member)
        standing = await registry.standing(member)
        if standing.holding is None:
            raise NotRegistered(f"{member} is not registered")
        route = _office(route) if route else ""
        await self._open_box(member, standing.holding, route or organisation.route, organisation)
        order = Order("route", registry.server, member.hash, standing.serial + 1, route)
        await registry.order(member, order, self.key(member, organisation.key))
        return route or organisation.route

    async def remove(self, member: Name) -> None:
        """Also withdraws a token that has not been used."""
        registry, organisation = await self._own(member)
        standing = await registry.standing(member)
        if standing.holding is None and member not in await self._members(member.parent):
            raise NotRegistered(f"{member} is neither registered nor invited")
        await self._remove(registry, standing, organisation)

    async def _remove(self, registry: Registry, standing: Standing, organisation: Holding) -> None:
        member = standing.name
        order = Order("remove", registry.server, member.hash, standing.serial + 1)
        await registry.order(member, order, self.key(member, organisation.key))
        await self._account.write(lambda writer: MEMBERS.put(writer, str(member), None))
