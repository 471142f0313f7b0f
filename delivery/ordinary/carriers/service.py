"""All that passes through one open account's providers, other than ordinary mail on its way out."""

from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import IO

from delivery.ordinary.carriers import sorting
from delivery.ordinary.carriers.assembly import Assembly
from delivery.ordinary.carriers.postings import Postings
from delivery.ordinary.carriers.sending import Sending
from delivery.ordinary.providers import arrivals
from delivery.ordinary.providers.service import Providers
from storage.account import Account
from storage.errors import Problem


class Carriers:
    """`receive` deals with an envelope, `file` with ordinary mail, and `hurry` retries what waits."""

    def __init__(
        self,
        account: Account,
        providers: Providers,
        folder: Path,
        receive: Callable[[IO[bytes]], Awaitable[None]],
        file: arrivals.File,
        hurry: Callable[[], None],
    ) -> None:
        self._fetching, self._assembly = providers.fetching, Assembly(account, folder, receive)
        self._sending = Sending(account, providers, hurry)
        self._postings, ordinary = Postings(account), partial(arrivals.take, account, file)
        self._take = partial(sorting.take, account, self._assembly, self._postings, ordinary)
        self.carry, self.mail_letters = self._sending.carry, self._sending.mail_letters

    def start(self, looked: Callable[[], None]) -> None:
        def after_a_look() -> None:
            self._assembly.review(self._fetching.emptied)
            self._postings.review()
            looked()

        self._fetching.start(self._take, after_a_look)
        self._sending.start()

    async def stop(self) -> None:
        await self._fetching.stop()
        await self._sending.stop()
        self._assembly.close()

    def problems(self) -> list[Problem]:
        return self._fetching.problems() + self._assembly.problems() + self._sending.problems()
