"""The secret that logs in to a provider now. An OAuth token is renewed when it runs out or is refused."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from twisted.internet.defer import DeferredLock

from delivery.ordinary import oauth
from delivery.ordinary.providers import presets
from delivery.ordinary.providers.connection import apart
from delivery.ordinary.providers.records import CREDENTIALS, Credentials, Provider
from delivery.ordinary.servers import Secret
from storage.account import Account, Writer
from storage.errors import LoginFailed, Unavailable

T = TypeVar("T")


def secret_of(credentials: Credentials) -> Secret:
    return credentials.grant.secret if credentials.grant else Secret(credentials.password or "")


def advised(error: LoginFailed, provider: Provider, secret: Secret) -> LoginFailed:
    preset = None if secret.bearer else presets.for_host(provider.imap.host)
    return LoginFailed(f"{str(error).rstrip('.')}. {preset.advice}") if preset else error


class Logins:
    def __init__(self, account: Account) -> None:
        self._account, self._renewing = account, DeferredLock()
        self._used: dict[str, Credentials] = {}

    def remedy(self, provider: Provider) -> str:
        return f"run `hashpost provider login {self._account.name} {provider.address}`"

    async def using(self, provider: Provider, work: Callable[[Secret], Awaitable[T]]) -> T:
        """`work` logs in before it does anything else, and may be run a second time."""
        secret = await self._secret(provider, None)
        try:
            return await work(secret)
        except LoginFailed as error:
            if not secret.bearer:
                raise advised(error, provider, secret) from None
        return await work(await self._secret(provider, secret))

    def last_used(self, provider: Provider) -> Credentials | None:
        return self._used.get(provider.key)

    def _kept(self, provider: Provider) -> Credentials:
        if kept := self._account.peek(lambda reader: CREDENTIALS.get(reader, provider.key)):
            return kept
        raise LoginFailed(f"the account has no login for {provider.address}")

    async def _secret(self, provider: Provider, refused: Secret | None) -> Secret:
        def is_good(kept: Credentials) -> bool:
            return kept.grant is None or (kept.grant.is_fresh and kept.grant.secret != refused)

        async with self._renewing:
            if not is_good(self._kept(provider)):
                with suppress(Unavailable):
                    await self._account.receive()  # Another device may have renewed it, and spent ours.
            kept = self._used[provider.key] = self._kept(provider)
            if is_good(kept):
                return secret_of(kept)
            assert kept.grant
            renewed = Credentials(grant=await apart(self._account.reactor, oauth.refreshed, kept.grant))

            def keep(writer: Writer) -> None:
                if CREDENTIALS.get(writer, provider.key) == kept:
                    CREDENTIALS.put(writer, provider.key, renewed)

            self._used[provider.key] = renewed
            await self._account.write(keep)
            return secret_of(renewed)
