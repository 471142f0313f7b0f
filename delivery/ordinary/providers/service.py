"""Adding, changing and removing an account's providers."""

import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

from msgspec.structs import replace

from delivery.ordinary import smarthost
from delivery.ordinary.carriers.format import SUBJECT
from delivery.ordinary.providers import records
from delivery.ordinary.providers.connection import Connection, Listed, Withheld, apart
from delivery.ordinary.providers.fetching import Fetching
from delivery.ordinary.providers.logins import Logins, advised, secret_of
from delivery.ordinary.providers.records import (
    CREDENTIALS,
    CURSORS,
    PROVIDERS,
    ROLES,
    Credentials,
    Cursor,
    Horizon,
    Provider,
    cursor_key,
)
from delivery.ordinary.servers import Secret
from delivery.state.mailboxes import mailbox_of
from storage.account import Account, Writer
from storage.errors import AlreadyExists, Invalid, LoginFailed, Unavailable

_TAIL = 200
_MOST_CARRIERS = 2000


class Providers:
    def __init__(self, account: Account) -> None:
        self._account, self.logins = account, Logins(account)
        self.fetching = Fetching(account, self.logins)

    async def catch_up(self) -> None:
        """With other devices, if the store answers."""
        with suppress(Unavailable):
            await self._account.receive()

    def listed(self) -> list[Provider]:
        return self._account.peek(records.listed)

    def having(self, address: str) -> Provider | None:
        return self._account.peek(lambda reader: records.having(reader, address))

    def named(self, address: str | None) -> Provider:
        """An account's only provider needs no naming."""
        listed, name = self.listed(), self._account.name
        if not listed:
            raise Invalid(f"{name} has no provider; add one with: hashpost provider add {name} ADDRESS")
        found = listed if address is None else [one for one in listed if one.key == mailbox_of(address)]
        if len(found) != 1:
            raise Invalid(f"name one of the providers of {name}: {', '.join(one.address for one in listed)}")
        return found[0]

    def credentials(self, provider: Provider) -> Credentials | None:
        return self._account.peek(lambda reader: CREDENTIALS.get(reader, provider.key))

    def has_new_login(self) -> bool:
        """Whether any provider's login is another than the one that this device last used."""
        return any(self.logins.last_used(one) not in (None, self.credentials(one)) for one in self.listed())

    async def add(
        self, new: Provider, credentials: Credentials, first: Callable[[], Awaitable[None]] | None = None
    ) -> Provider:
        """Tries both logins. A provider that is there already is changed, and keeps its place in the mail.

        `first` runs before anything is fetched. The provider is kept even if that fails.
        """
        for other in self.listed():
            if other.key != new.key and other.imap.url("imap").lower() == new.imap.url("imap").lower():
                remedy = f"hashpost provider set {self._account.name} {other.address} --alias {new.address}"
                raise AlreadyExists(f"that is the mailbox of {other.address}; run `{remedy}`")
            if other.key == new.key and other.address.lower() != new.address.lower():
                raise AlreadyExists(f"{new.address} is a spelling of {other.address}, which is added already")
        cursors, horizon = await self._tried(new, secret_of(credentials))

        def keep(writer: Writer) -> Provider:
            provider = replace(new, added=self._account.reactor.seconds(), horizon=horizon)
            if known := PROVIDERS.get(writer, new.key):
                provider = replace(new, added=known.added, horizon=known.horizon)
            # Another server's UIDs say nothing, whatever its UIDVALIDITY is.
            moved = known and (known.imap.host, known.imap.user) != (new.imap.host, new.imap.user)
            for role in ROLES if moved or not known else ():
                CURSORS.put(writer, cursor_key(new, role), None if moved else cursors.get(role))
            CREDENTIALS.put(writer, new.key, replace(credentials, given=writer.now))
            PROVIDERS.put(writer, new.key, provider)  # Last, for a device that gets these one by one.
            return provider

        async with self.fetching.paused(new.key):
            try:
                if first:
                    await first()
            finally:
                provider = await self._account.write(keep)
        return provider

    async def change(self, provider: Provider) -> None:
        await self._account.write(lambda writer: PROVIDERS.put(writer, provider.key, provider))
        await self.fetching.follow()

    async def log_in(self, provider: Provider, credentials: Credentials) -> None:
        await self._tried(provider, secret_of(credentials))
        given = replace(credentials, given=self._account.reactor.seconds())
        async with self.fetching.paused(provider.key):
            await self._account.write(lambda writer: CREDENTIALS.put(writer, provider.key, given))

    async def remove(self, provider: Provider) -> None:
        """The mail stays, here and there."""

        def forget(writer: Writer) -> None:
            PROVIDERS.put(writer, provider.key, None)
            CREDENTIALS.put(writer, provider.key, None)
            for role in ROLES:
                CURSORS.put(writer, cursor_key(provider, role), None)

        await self._account.write(forget)
        await self.fetching.follow()
        with suppress(Unavailable):
            await self._account.compact()  # So that the login leaves the store too.

    async def _tried(self, provider: Provider, secret: Secret) -> tuple[dict[str, Cursor], Horizon]:
        connection, reactor = Connection(provider.imap), self._account.reactor
        try:
            await apart(reactor, connection.open, secret)
            await apart(reactor, smarthost.check, provider.smtp, provider.login(provider.address, secret))
            return await apart(reactor, _present_end, connection)
        except LoginFailed as error:
            raise advised(error, provider, secret) from None
        finally:
            connection.close()


def _present_end(connection: Connection) -> tuple[dict[str, Cursor], Horizon]:
    """Where new mail begins. Carriers that wait already are not old mail: one may hold an invitation."""
    cursors, tail = {}, list[Listed]()
    for role in ROLES:
        if selected := connection.select(role):
            last, carriers = connection.last(_TAIL), []
            tail += connection.describe(last).values()
            following = max(last, default=0) + 1
            with suppress(Withheld):
                carriers = [uid for uid in connection.with_subject(SUBJECT) if uid < following]
            cursors[role] = Cursor(selected.folder, selected.validity, following, carriers[-_MOST_CARRIERS:])
    # By the provider's own clock, unless that has dated mail in the future.
    latest = min(max((one.received for one in tail), default=0), int(time.time()))
    return cursors, Horizon(latest, [one.mark for one in tail if one.received >= latest])
