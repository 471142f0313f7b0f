"""Resolving names. A name is not self-certifying, so its key is pinned when it is first seen."""

import msgspec
from msgspec.structs import replace

from delivery.names.registry import Dishonest, Registry, Standing
from delivery.names.spelling import Name
from delivery.state import keyring
from delivery.state.table import Table
from delivery.wire.addresses import Address
from delivery.wire.names import Holding
from storage.account import Account, Reader, Writer
from storage.errors import Invalid, Unavailable
from storage.keys import fingerprint

_REST = 30  # Seconds for which pins stand in for a key server that did not answer.


class NotRegistered(Invalid):
    """Nobody holds the name."""


class KeyChanged(Invalid):
    """The name, or its organisation, has another key than the pinned one."""


class Pin(msgspec.Struct, frozen=True):
    key: str  # Fingerprint.
    server: str
    serial: int
    route: str
    key_record: bytes
    gone: bool = False  # The name was last seen without this key, so the pin must not stand in for it.


class Resolved(msgspec.Struct, frozen=True):
    address: str
    record: bytes | None

    @property
    def fingerprint(self) -> str:
        return self.address.partition("@")[0]


PINS: Table[Pin] = Table("name-pins", Pin)


def _holdings(standing: Standing) -> dict[Name, Holding]:
    found = {standing.name.parent: standing.organisation, standing.name: standing.holding}
    return {name: holding for name, holding in found.items() if holding}


def _pinned(reader: Reader, name: Name) -> dict[Name, Pin]:
    names = [name, name.parent] if name.is_member else [name]
    return {each: pin for each in names if (pin := PINS.get(reader, str(each)))}


class Pins:
    def __init__(self, account: Account, registry: Registry) -> None:
        self._account, self._registry = account, registry
        self._down_until: dict[str, float] = {}

    def pinned(self, name: Name) -> Pin | None:
        return self._account.peek(lambda reader: PINS.get(reader, str(name)))

    def _registry_of(self, name: Name) -> Registry:
        """At another key server, the same name may be somebody else's."""
        pin = next(iter(self._account.peek(lambda reader: _pinned(reader, name)).values()), None)
        server = pin.server if pin else name.server
        return self._registry.at(server) if server else self._registry

    def server_of(self, name: Name) -> str:
        return self._registry_of(name).server

    def last_seen(self, name: Name) -> Resolved | None:
        """Without asking the key server."""
        pins = self._account.peek(lambda reader: _pinned(reader, name))
        if (pin := pins.get(name)) is None or pin.gone:
            return None
        return Resolved(str(Address(pin.key, pin.route or pins[name.parent].route)), pin.key_record)

    async def current(self, name: Name, registry: Registry | None = None) -> Standing:
        """Ask the key server, and hold its answer against the pins. The result has a holding."""
        # Read first: a pin that is made during the look-up may rightly be newer than its answer.
        before = self._account.peek(lambda reader: _pinned(reader, name))
        registry = registry or self._registry_of(name)
        standing, pin = await registry.standing(name), before.get(name)
        if pin and not (standing.holding and fingerprint(standing.holding.key) == pin.key):
            gone = replace(pin, gone=True, serial=max(pin.serial, standing.serial))
            if gone != pin:
                await self._account.write(lambda writer: PINS.put(writer, str(name), gone))
        if standing.holding is None:
            state = "no longer" if pin else "not"
            raise NotRegistered(f"{name} is {state} registered at the key server {registry.server}")
        self._compare(standing, before)
        if any(before.get(each) != self._pin(holding) for each, holding in _holdings(standing).items()):
            await self._account.write(lambda writer: self._advance(writer, standing))
        key, hybrid = fingerprint(standing.holding.key), standing.holding.record.hybrid
        if self._account.peek(lambda reader: keyring.lacks(reader, key, hybrid)):
            await self._account.write(lambda writer: keyring.keep_hybrid(writer, key, hybrid))
        return standing

    def _pin(self, holding: Holding) -> Pin:
        record = holding.record
        return Pin(fingerprint(holding.key), record.server, holding.serial, holding.route, record.key_record)

    def _compare(self, standing: Standing, pins: dict[Name, Pin], serials: bool = True) -> None:
        assert standing.holding
        group, key = "name" if standing.name.user else "org", fingerprint(standing.holding.key)
        accept = f"hashpost {group} trust {self._account.name} {standing.name} {key}"
        for name, holding in _holdings(standing).items():
            old, new = pins.get(name), self._pin(holding)
            # A thief can hand an organisation over too. That holds up only members who have no pin yet.
            pinned_member = name != standing.name and standing.name in pins
            if old and old.key not in map(fingerprint, holding.keys if pinned_member else [holding.key]):
                whose = name if name.user else f"the organisation {name}"
                raise KeyChanged(
                    f"the key of {whose} has changed from {old.key} to {new.key}; "
                    f"if its owner confirms that, accept it with: {accept}"
                )
            if serials and old and old.server == new.server and old.serial > new.serial:
                raise Dishonest(
                    f"the key server {new.server} gave an older record of {name} than it did before; "
                    f"if it was restored from a backup, accept that with: {accept}"
                )

    def _advance(self, writer: Writer, standing: Standing) -> None:
        pins = _pinned(writer, standing.name)
        self._compare(standing, pins, serials=False)
        for name, holding in _holdings(standing).items():
            old, new = pins.get(name), self._pin(holding)
            if old is None or old.server != new.server or old.serial <= new.serial:
                PINS.put(writer, str(name), replace(new, key=old.key) if old else new)

    async def resolve(self, name: Name, hurried: bool = False) -> Resolved:
        """While the key server is down, a pin serves. If `hurried`, one that just failed is not asked."""
        now, registry = self._account.reactor.seconds, self._registry_of(name)
        try:
            if hurried and now() < self._down_until.get(registry.server, 0):
                raise Unavailable(f"the key server {registry.server} is not answering")
            try:
                await self.current(name, registry)
            except Unavailable:
                self._down_until[registry.server] = now() + _REST
                raise
            self._down_until.pop(registry.server, None)
        except Unavailable:
            if self.last_seen(name) is None:
                raise
        if (resolved := self.last_seen(name)) is None:
            raise Unavailable(f"{name} changed while it was looked up")
        return resolved

    async def accept(self, name: Name, key: str | None) -> Standing:
        """Trust the name's own key server or, if the name is not to be had there, the one in the settings."""
        registry = self._registry_of(name)
        try:
            return await self.trust(name, key, registry)
        except (NotRegistered, KeyChanged, Unavailable):
            if name.server or registry.server == self._registry.server:
                raise
        return await self.trust(name, key, self._registry)

    async def trust(self, name: Name, key: str | None, registry: Registry) -> Standing:
        """Pin what that key server says now, provided that is `key`."""
        standing = await registry.standing(name)
        if standing.holding is None:
            raise NotRegistered(f"{name} is not registered at the key server {registry.server}")
        found = fingerprint(standing.holding.key)
        if key is not None and key.lower() != found:
            raise KeyChanged(f"{name} has the key {found}, which is not the one given")

        def pin(writer: Writer) -> None:
            for each, holding in _holdings(standing).items():
                PINS.put(writer, str(each), self._pin(holding))

        await self._account.write(pin)
        return standing
