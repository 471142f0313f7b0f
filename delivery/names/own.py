"""The names that an account holds: registering them, and following what happens to them."""

from contextlib import suppress
from typing import Any, Protocol

from msgspec.structs import replace
from twisted.internet.defer import Deferred, DeferredLock

from delivery.names import spelling, tokens
from delivery.names.held import HELD, Held
from delivery.names.pins import NotRegistered, Pins
from delivery.names.registry import Progress, Registry, Standing, membership, quietly
from delivery.names.spelling import Name
from delivery.state import rekeys
from delivery.state.notes import Note
from delivery.transport.tasks import Signal, Tasks, retry_delay
from delivery.wire.names import MAX_LOOKUP, MAX_WAIT, NameRecord, Order
from delivery.wire.records import HybridKey, KeyRecord
from storage.account import Account, Change, Reader, Writer
from storage.errors import AlreadyExists, HashpostError, Invalid, Locked, Problem, Unavailable
from storage.keys import fingerprint

MAX_NAMES = MAX_LOOKUP // 2  # One long poll covers them all, with their organisations.


class Home(Protocol):
    """The account's post office, and the others that it collects from."""

    home: str | None
    hybrid: HybridKey | None

    async def publish(self) -> None: ...

    def also_collect(self, domains: set[str]) -> None: ...


class OwnNames:
    def __init__(self, account: Account, offices: Home, registry: Registry, pins: Pins, tasks: Tasks) -> None:
        self._account, self._offices, self._registry, self._pins = account, offices, registry, pins
        self._tasks, self._lock, self._record = tasks, DeferredLock(), KeyRecord.of(account.keys).signed
        self._troubles: dict[str, str] = {}
        self._followed: dict[Name, str] = {}  # With their key servers.
        self._following: list[Deferred[Any]] = []
        account.watch(self._changed)
        self._changed(Change(spaces=frozenset([HELD.space])))

    def held(self) -> dict[str, Held]:
        return {name: held for name, held in self._account.peek(HELD.all).items() if held.route}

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
            for name, text in self._troubles.items()
            if name in held
        ]

    def _registry_of(self, name: Name) -> Registry:
        """A name stays at the key server where it was registered, whatever the settings say later."""
        held = self.held().get(str(name))
        return self._registry.at(held.server) if held and not held.lost else self._registry

    # Commands

    async def register(self, name: Name, token_text: str | None, progress: Progress) -> Held:
        if str(name) not in self.held() and len(self.held()) >= MAX_NAMES:
            raise Invalid(f"an account holds at most {MAX_NAMES} names")
        if token_text and not name.is_member:
            raise Invalid(f"only a member of an organisation has a token; write {name.user}@ORGANISATION")
        registry = self._registry_of(name)
        standing = await registry.standing(name)
        if standing.holding and standing.holding.key != self._account.public.identity:
            raise AlreadyExists(f"{name} is taken")
        token = tokens.read(token_text, name)[0] if token_text else None
        if not name.is_member:
            await self._file_person(registry, standing, await self._home(), progress)
        elif not standing.holding:
            await self._file_member(registry, standing, token, progress)
        async with self._lock:
            if standing.serial < (known := self._highest_serial(name, registry)):
                await registry.outrun(name, self._account.keys.identity, known)
            standing = await self._pins.trust(name, self._account.public.fingerprint, registry)
            now = self._account.reactor.seconds()
            held = Held(registry.server, standing.route, now, token, standing.serials)
            if old := self._account.peek(lambda reader: HELD.get(reader, str(name))):
                left = old.moved(standing.route, now, await self._missed(standing, old)).left
                held = replace(held, token=token or old.token, left=left)
            await self._account.write(lambda writer: HELD.put(writer, str(name), held))
        if name.is_member and held.route == self._offices.home:
            with suppress(Unavailable):
                await self._offices.publish()  # Home may have refused the account until now.
        return held

    def _highest_serial(self, name: Name, registry: Registry) -> int:
        """That this account has seen its name have. Senders may have seen it too."""
        pin, held = self._pins.pinned(name), self._account.peek(lambda reader: HELD.get(reader, str(name)))
        pinned = pin.serial if pin and pin.server == registry.server else 0
        followed = max(held.serials[0], held.leaving) if held and held.server == registry.server else 0
        return max(pinned, followed)

    async def _home(self) -> str:
        if not self._offices.home:
            raise Invalid("a name needs a post office to receive its mail; set `home`")
        await self._offices.publish()
        return self._offices.home

    async def _file_person(
        self, registry: Registry, standing: Standing, home: str, progress: Progress
    ) -> None:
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

    async def _file_member(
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

    async def delete(self, name: Name) -> None:
        async with self._lock:
            held, registry = self.held().get(str(name)), self._registry_of(name)
            try:
                standing = await registry.standing(name)
            except Unavailable:
                if held is None or held.server == self._registry.configured:
                    raise
                standing = Standing(name, held.serials, None, None)  # An earlier key server may have closed.
            if standing.holding and standing.holding.key == self._account.public.identity:
                order = Order("remove", registry.server, name.hash, standing.serial + 1)
                if held:  # Other devices must not take the deletion for a theft.
                    await self._update(name, replace(held, leaving=order.serial), None)
                    await self._account.flush()
                await registry.order(name, order, self._account.keys.identity)
            elif held is None:
                raise Invalid(f"{name} is not a name of this account")
            if held:  # What is on its way to the name is still collected.
                await self._update(name, await self._moved(standing, held, ""), None)

    # Following

    def _changed(self, change: Change) -> None:
        if HELD.space not in change.spaces:
            return
        everything = self._account.peek(HELD.all).values()
        self._offices.also_collect({office for each in everything for office in each.offices})
        followed = {spelling.person(name): each.server for name, each in self.held().items()}
        if followed != self._followed:
            for task in self._following:
                task.cancel()
            self._followed = followed
            self._following = [self._tasks.start(self._follow(each)) for each in set(followed.values())]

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

    async def _follow(self, server: str) -> None:
        names = [name for name, at in self._followed.items() if at == server]
        registry = self._registry.at(server)
        hashes = [each.hash for name in names for each in (name, name.parent) if each.user or name.is_member]
        clock, pause = self._account.reactor.seconds, Signal(self._account.reactor)
        known: list[int] = []
        last_success = clock()
        while True:
            try:
                entries = await registry.entries(hashes[:MAX_LOOKUP], known, MAX_WAIT)
                serials = [entry.serial for entry in entries]
                if serials != known or self._troubles:
                    known = []
                    await self.refresh(names)
                known, last_success = serials, clock()
            except Locked:
                return
            except HashpostError:
                pass
            await pause.wait(retry_delay(clock() - last_success, 300))

    async def refresh(self, only: list[Name] | None = None) -> None:
        """Hold every name against the key server. Raises the last failure, if there was one."""
        failure = None
        async with self._lock:
            for name in only or list(self._followed):
                try:
                    await self._refresh(name)
                    self._troubles.pop(str(name), None)
                except HashpostError as error:
                    self._troubles[str(name)], failure = str(error), error
        if failure:
            raise failure

    async def _refresh(self, name: Name) -> None:
        if (held := self.held().get(str(name))) is None:
            return
        registry = self._registry.at(held.server)
        # Read first: another device may change the name during the look-up.
        known, standing = self._highest_serial(name, registry), await registry.standing(name)
        if self._account.retired:
            standing = await self._inherit(registry, standing, held)
        if standing.serial < known and not (held.lost or held.leaving):
            standing = await self._put_back(registry, standing, held.route, known)
        if standing.holding is None or standing.holding.key != self._account.public.identity:
            await self._lose(standing)
            return
        if (newer := self._renewed(standing, standing.holding.record)) != standing.holding.record:
            newer = replace(newer, serial=standing.serial + 1, route=standing.holding.route)
            with suppress(Invalid):  # Another device may have been quicker.
                await registry.file(name, newer.signed(self._account.keys.identity))
        standing = await self._pins.current(name, registry)
        held = self.held().get(str(name))
        if held is None or (held.serials == standing.serials and not held.lost):
            return
        assert standing.holding and standing.holding.entry.record
        record, organisation, note = standing.holding.entry.record, standing.organisation, None
        if organisation and held.route != standing.route:
            if held.token:
                # The organisation has most likely opened the drop box. If nobody can, `status` will say so.
                with suppress(Invalid):
                    await registry.admit(standing.route, record, held.token, organisation.entry.record)
            note = Note(
                self._account,
                f"{name} moved {standing.serial} {organisation.serial}",
                f"{name} has moved to {standing.route}",
                f"The organisation has moved {name} from the post office {held.route} to {standing.route}. "
                "Hashpost now collects your mail there, and the address stays the same.",
                f"If {held.route} is your `home` and is closing, set `home: {standing.route}`.",
            )
        await self._update(name, replace(await self._moved(standing, held, standing.route), lost=None), note)

    def _renewed(self, standing: Standing, record: NameRecord) -> NameRecord:
        """With the present keys of the account and of the organisation."""
        member_of = membership(standing.name, standing.organisation.key) if standing.organisation else None
        hybrid = self._offices.hybrid or record.hybrid
        return replace(record, key_record=self._record, hybrid=hybrid, member_of=member_of)

    async def _inherit(self, registry: Registry, standing: Standing, held: Held) -> Standing:
        """Move a name from a key that a rekey has replaced."""
        name, holding, new = standing.name, standing.holding, self._account.keys.identity
        pin = self._pins.pinned(name)
        unfinished = pin is not None and pin.key in rekeys.retired(self._account)
        old = next(
            (k.identity for k in self._account.retired if holding and k.public.identity == holding.key), None
        )
        if holding and old:
            record = await registry.handed_over(name, holding, old, new, quietly)
            record = self._renewed(standing, replace(record, hybrid=None))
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
            await self._file_person(registry, standing, held.route, quietly)
        elif not (unfinished and holding and holding.key == self._account.public.identity):
            return standing
        return await self._pins.trust(name, self._account.public.fingerprint, registry)

    def unmoved(self) -> list[str]:
        """The names that are not known to have the account's present key."""
        pins = {name: self._pins.pinned(spelling.person(name)) for name in self.held()}
        own = self._account.public.fingerprint
        return [name for name, pin in pins.items() if not (pin and pin.key == own and self.owns(name))]

    async def _put_back(self, registry: Registry, standing: Standing, route: str, known: int) -> Standing:
        """The key server was restored from a backup. Only a member who is not in it needs more: a token."""
        name, holding = standing.name, standing.holding
        if not name.is_member and (holding is None or holding.key == self._account.public.identity):
            await self._file_person(registry, standing, route, quietly)
        await registry.outrun(name, self._account.keys.identity, known)
        return await registry.standing(name)

    async def _moved(self, standing: Standing, held: Held, route: str) -> Held:
        missed = await self._missed(standing, held)
        return replace(held.moved(route, self._account.reactor.seconds(), missed), serials=standing.serials)

    async def _missed(self, standing: Standing, held: Held) -> set[str]:
        """Where an organisation has sent a member's mail since the name was last followed."""
        if not standing.name.is_member or held.serials == standing.serials or held.lost or not held.route:
            return set()
        registry = self._registry.at(held.server)
        return await registry.routes_since(standing.name, held.serials, self._account.public.identity)

    async def _lose(self, standing: Standing) -> None:
        name, holding = standing.name, standing.holding
        lost = f"{name} is no longer registered"
        if holding:
            lost = f"{name} now stands for the key {fingerprint(holding.key)}, which is not yours"
        await self._account.receive()
        held = self.held().get(str(name))
        if held is None or held.lost == lost:
            return
        if holding is None and held.leaving == standing.serial > 0:
            await self._update(name, await self._moved(standing, held, ""), None)
            return
        note = Note(
            self._account,
            f"{lost} {standing.serial}",
            f"{name} is no longer yours",
            f"At the key server {held.server}, {lost}.",
            "Mail to that name no longer reaches you. Anyone who has used it before is stopped from sending, "
            "and told why. Your mail, your contacts and your hash address are not affected.",
        )
        await self._update(name, replace(await self._moved(standing, held, held.route), lost=lost), note)

    async def _update(self, name: Name, held: Held, note: Note | None) -> None:
        def update(writer: Writer) -> None:
            if (current := HELD.get(writer, str(name))) and current.route:
                HELD.put(writer, str(name), held)
                if note:
                    note.file(writer)

        await self._account.write(update)
