"""What an account has noted of its own names, and how those notes change."""

from msgspec.structs import replace
from twisted.internet.defer import DeferredLock

from delivery.names.held import HELD, Held
from delivery.names.pins import Pins
from delivery.names.registry import Registry, Standing
from delivery.names.spelling import Name
from delivery.state.notes import Note
from storage.account import Account, Writer


class Holdings:
    def __init__(self, account: Account, registry: Registry, pins: Pins) -> None:
        self._account, self._registry, self._pins = account, registry, pins
        self.lock = DeferredLock()  # Commands and the following of names take turns.

    def held(self) -> dict[str, Held]:
        return {name: held for name, held in self._account.peek(HELD.all).items() if held.route}

    def registry_of(self, name: Name) -> Registry:
        """A name stays at the key server where it was registered, whatever the settings say later."""
        held = self.held().get(str(name))
        return self._registry.at(held.server) if held and not held.lost else self._registry

    def highest_serial(self, name: Name, registry: Registry) -> int:
        """That this account has seen its name have. Senders may have seen it too."""
        pin, held = self._pins.pinned(name), self._account.peek(lambda reader: HELD.get(reader, str(name)))
        pinned = pin.serial if pin and pin.server == registry.server else 0
        followed = max(held.serials[0], held.leaving) if held and held.server == registry.server else 0
        return max(pinned, followed)

    async def moved(self, standing: Standing, held: Held, route: str) -> Held:
        missed = await self.missed(standing, held)
        return replace(held.moved(route, self._account.reactor.seconds(), missed), serials=standing.serials)

    async def missed(self, standing: Standing, held: Held) -> set[str]:
        """Where an organisation has sent a member's mail since the name was last followed."""
        if not standing.name.is_member or held.serials == standing.serials or held.lost or not held.route:
            return set()
        registry = self._registry.at(held.server)
        return await registry.routes_since(standing.name, held.serials, self._account.public.identity)

    async def update(self, name: Name, held: Held, note: Note | None) -> None:
        def update(writer: Writer) -> None:
            if (current := HELD.get(writer, str(name))) and current.route:
                HELD.put(writer, str(name), held)
                if note:
                    note.file(writer)

        await self._account.write(update)
