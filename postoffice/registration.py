"""Who may become a user: anyone, or the holder of a token."""

from delivery.wire.errors import Forbidden
from postoffice.rates import RateLimit
from postoffice.settings import OfficeSettings
from postoffice.tokens import Tokens, hashed
from storage.backends.base import Store
from storage.reactor import Reactor
from storage.threads import in_thread


def issue_token(store: Store, uses: int) -> str:
    """Blocks."""
    return Tokens(store).issue(uses)


class Registration:
    def __init__(self, reactor: Reactor, store: Store, settings: OfficeSettings) -> None:
        self._tokens = Tokens(store)
        self._open = settings.registration == "open"
        self._rate = RateLimit(reactor, settings.limits.registrations_per_hour, 3600, "registrations")
        self._refusals = RateLimit(reactor, settings.limits.registrations_per_hour, 3600, "useless tokens")

    def count(self, client: str) -> None:
        """A registration that needs no token."""
        self._rate.take(client)

    async def allow(self, client: str, token: str | None, kind: str, holder: str) -> None:
        """Raise unless `holder` may register. Asking again for the same holder uses nothing up.

        Each use of a token covers one holder of each `kind`: a key, and a hosted account. Refusals are
        counted apart, so that daemons which wait for a token cannot shut out a neighbour who has one.
        """
        if not (self._open or token):
            raise Forbidden("registration needs a token; ask the post office's operator for one")
        self._rate.take(client)
        if self._open or not token:
            return
        try:
            await in_thread(self._tokens.redeem, hashed(token), kind, holder.encode())
        except Exception as error:
            self._rate.take(client, -1)
            if isinstance(error, Forbidden):
                self._refusals.take(client)
            raise
