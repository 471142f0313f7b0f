"""The names that an account holds, as its commands and the rest of delivery see them."""

from contextlib import suppress

from msgspec.structs import replace

from delivery.names import spelling, tokens
from delivery.names.filing import Filing, Home
from delivery.names.following import Follower
from delivery.names.held import HELD, Held
from delivery.names.holdings import Holdings
from delivery.names.pins import Pins
from delivery.names.registry import Progress, Registry, Standing
from delivery.names.spelling import Name
from delivery.transport.tasks import Tasks
from delivery.wire.names import MAX_LOOKUP, Order
from storage.account import Account, Change, Reader, Writer
from storage.errors import AlreadyExists, Invalid, Problem, Unavailable

__all__ = ["MAX_NAMES", "Home", "OwnNames"]

MAX_NAMES = MAX_LOOKUP // 2  # One long poll covers them all, with their organisations.


class OwnNames:
    def __init__(self, account: Account, offices: Home, registry: Registry, pins: Pins, tasks: Tasks) -> None:
        self._account, self._offices, self._registry, self._pins = account, offices, registry, pins
        self._holdings, self._filing = Holdings(account, registry, pins), Filing(account, offices, pins)
        self._tasks, self._follower = (
            tasks,
            Follower(account, self._holdings, self._filing, registry, pins, tasks),
        )
        account.watch(self._changed)
        self._changed(Change(spaces=frozenset([HELD.space])))

    def held(self) -> dict[str, Held]:
        return self._holdings.held()

    def owns(self, address: str) -> bool:
        held = self._account.peek(lambda reader: HELD.get(reader, address.lower()))
        return held is not None and bool(held.route) and not held.lost

    @property
    def mailbox(self) -> str | None:
        """Where contacts should write: home, unless a name has moved away from it."""
        home = self._offices.home
        routes = (
            held.route for held in self.held().values() if not held.lost and (not home or home in held.left)
        )
        return next(routes, home)

    def problems(self) -> list[Problem]:
        account, held = self._account.name, self.held()
        lost = [
            Problem(f"{each.lost}.", f"Register it again, or run `hashpost name delete {account} {name}`.")
            for name, each in held.items()
            if each.lost
        ]
        return lost + [
            Problem(
                f"Mail to {name} may not arrive: {text}.",
                "Tell whoever runs the organisation or that server.",
            )
            for name, text in self._follower.troubles.items()
            if name in held
        ]

    def unmoved(self) -> list[str]:
        """The names that are not known to have the account's present key."""
        pins = {name: self._pins.pinned(spelling.person(name)) for name in self.held()}
        own = self._account.public.fingerprint
        return [name for name, pin in pins.items() if not (pin and pin.key == own and self.owns(name))]

    # Commands

    async def register(self, name: Name, token_text: str | None, progress: Progress) -> Held:
        if str(name) not in self.held() and len(self.held()) >= MAX_NAMES:
            raise Invalid(f"an account holds at most {MAX_NAMES} names")
        if token_text and not name.is_member:
            raise Invalid(f"only a member of an organisation has a token; write {name.user}@ORGANISATION")
        registry = self._holdings.registry_of(name)
        standing = await registry.standing(name)
        if standing.holding and standing.holding.key != self._account.public.identity:
            raise AlreadyExists(f"{name} is taken")
        token = tokens.read(token_text, name)[0] if token_text else None
        if not name.is_member:
            await self._filing.person(registry, standing, await self._home(), progress)
        elif not standing.holding:
            await self._filing.member(registry, standing, token, progress)
        async with self._holdings.lock:
            if standing.serial < (known := self._holdings.highest_serial(name, registry)):
                await registry.outrun(name, self._account.keys.identity, known)
            standing = await self._pins.trust(name, self._account.public.fingerprint, registry)
            now = self._account.reactor.seconds()
            held = Held(registry.server, standing.route, now, token, standing.serials)
            if old := self._account.peek(lambda reader: HELD.get(reader, str(name))):
                left = old.moved(standing.route, now, await self._holdings.missed(standing, old)).left
                held = replace(held, token=token or old.token, left=left)
            await self._account.write(lambda writer: HELD.put(writer, str(name), held))
        if name.is_member and held.route == self._offices.home:
            with suppress(Unavailable):
                await self._offices.publish()  # Home may have refused the account until now.
        return held

    async def _home(self) -> str:
        if not self._offices.home:
            raise Invalid("a name needs a post office to receive its mail; set `home`")
        await self._offices.publish()
        return self._offices.home

    async def delete(self, name: Name) -> None:
        async with self._holdings.lock:
            held, registry = self.held().get(str(name)), self._holdings.registry_of(name)
            try:
                standing = await registry.standing(name)
            except Unavailable:
                if held is None or held.server == self._registry.configured:
                    raise
                standing = Standing(name, held.serials, None, None)  # An earlier key server may have closed.
            if standing.holding and standing.holding.key == self._account.public.identity:
                order = Order("remove", registry.server, name.hash, standing.serial + 1)
                if held:  # Other devices must not take the deletion for a theft.
                    await self._holdings.update(name, replace(held, leaving=order.serial), None)
                    await self._account.flush()
                await registry.order(name, order, self._account.keys.identity)
            elif held is None:
                raise Invalid(f"{name} is not a name of this account")
            if held:  # What is on its way to the name is still collected.
                await self._holdings.update(name, await self._holdings.moved(standing, held, ""), None)

    async def refresh(self, only: list[Name] | None = None) -> None:
        """Hold every name against the key server. Raises the last failure, if there was one."""
        await self._follower.refresh(only)

    # Where their mail is collected

    def _changed(self, change: Change) -> None:
        if HELD.space not in change.spaces:
            return
        everything = self._account.peek(HELD.all).values()
        self._offices.also_collect({office for each in everything for office in each.offices})
        self._follower.follow_held()

    def looked(self, office: str, emptied: float, unreachable: bool) -> None:
        """Stop collecting from an earlier office once no mail can be there."""

        def changes(reader: Reader) -> dict[str, Held]:
            now = self._account.reactor.seconds()
            return {
                name: after
                for name, held in HELD.all(reader).items()
                if (after := held.after_look(office, emptied, unreachable, now)) != held
            }

        def record(writer: Writer) -> None:
            for name, held in changes(writer).items():
                HELD.put(writer, name, held)

        if self._account.peek(changes):
            self._tasks.start(self._account.write(record))
