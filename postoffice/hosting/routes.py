"""The requests of hosted stores. Each carries its own login, which is checked before its body is read."""

import re
from collections.abc import Awaitable, Callable
from typing import TypeVar

import msgspec

from delivery.wire.tasks import Signal
from postoffice.hosting.holdings import Holdings, Quota
from postoffice.hosting.logins import Logins
from postoffice.office import Office
from postoffice.web import SMALL_BODY, Call
from storage.backends import hostedwire as wire
from storage.backends import remote
from storage.backends.base import Backend
from storage.errors import LoginFailed
from storage.threads import in_thread

R = TypeVar("R", bound=wire.Request)

GUESSES, GUESS_SECONDS = 30, 600  # For one account from one network.

_KEY_BOX = "keys"
_LOGIN = re.compile("([0-9a-z]{1,64}) ([0-9a-f]{64})")
_NAMES_BODY = wire.MAX_NAMES * (remote.MAX_NAME + 8) + SMALL_BODY


def _credentials(call: Call) -> tuple[str, bytes]:
    found = _LOGIN.fullmatch(call.header(wire.LOGIN_HEADER) or "")
    if found is None:
        raise LoginFailed
    return found[1], bytes.fromhex(found[2])


class Hosting:
    def __init__(self, office: Office) -> None:
        self._office = office
        self._quota = Quota(office.settings.limits.hosted_size)
        self._guesses = office.rate_limit(GUESSES, GUESS_SECONDS, "wrong passwords")
        self._waiting: dict[tuple[str, str], set[Signal]] = {}
        office.route(wire.path(wire.Enrol), self._enrol)
        office.route(wire.path(wire.Evict), self._evict, screen=self._check)
        self._route(wire.SignIn, self._sign_in)
        self._route(wire.Grant, self._grant)
        self._route(wire.Revoke, self._revoke)
        self._route(wire.PutBlob, self._blocking(Holdings.put_blob), wire.MAX_BLOB + SMALL_BODY)
        self._route(wire.GetBlob, self._blocking(Holdings.get_blob))
        self._route(wire.ListBlobs, self._blocking(Holdings.list_blobs))
        self._route(wire.DeleteBlobs, self._blocking(Holdings.delete_blobs), _NAMES_BODY)
        self._route(wire.PutRows, self._put_rows, wire.ROW_BYTES + _NAMES_BODY)
        self._route(wire.GetRows, self._blocking(Holdings.get_rows), _NAMES_BODY)
        self._route(wire.ListRows, self._list_rows)
        self._route(wire.DeleteRows, self._delete_rows, _NAMES_BODY)

    def _route(
        self, kind: type[R], serve: Callable[[str, R], Awaitable[object]], limit: int = SMALL_BODY
    ) -> None:
        async def handle(call: Call) -> bytes:
            return msgspec.msgpack.encode(await serve(_credentials(call)[0], call.decode(kind)))

        self._office.route(
            wire.path(kind), handle, limit=limit, waits=kind is wire.ListRows, screen=self._check
        )

    def _blocking(self, work: Callable[[Holdings, R], object]) -> Callable[[str, R], Awaitable[object]]:
        return lambda account, request: in_thread(work, self._holdings(account), request)

    def _space(self, account: str) -> Backend:
        return self._office.store.space(f"hosted-{account}")

    def _holdings(self, account: str) -> Holdings:
        return Holdings(account, self._space(account), self._quota)

    async def _check(self, call: Call) -> None:
        account, login = _credentials(call)
        # Paid in advance and given back, so that past the limit a right guess is refused like a wrong one.
        guesser, wrong = f"{call.client} {account}", False
        self._guesses.take(guesser)
        try:
            await in_thread(Logins(self._space(account)).check, login)
        except LoginFailed:
            wrong = True
            raise
        finally:
            if not wrong:
                self._guesses.take(guesser, -1)

    async def _enrol(self, call: Call) -> None:
        account, login = _credentials(call)
        self._guesses.take(f"{call.client} {account}")  # Its answer tells a right password from a wrong one.
        await self._office.registration.allow(call.client, call.decode(wire.Enrol).token, "hosted", account)
        await in_thread(Logins(self._space(account)).enrol, login)

    async def _sign_in(self, account: str, request: wire.SignIn) -> None:
        """The check that every request gets is all there is to do."""

    async def _grant(self, account: str, request: wire.Grant) -> None:
        await in_thread(Logins(self._space(account)).grant, remote.checked(request.slot), request.login)

    async def _revoke(self, account: str, request: wire.Revoke) -> None:
        await in_thread(Logins(self._space(account)).revoke, [request.slot])

    async def _evict(self, call: Call) -> None:
        account, login = _credentials(call)
        await in_thread(Logins(self._space(account)).evict, login)

    async def _put_rows(self, account: str, request: wire.PutRows) -> None:
        await in_thread(self._holdings(account).put_rows, request)
        self._announce(account, request.partition)

    async def _delete_rows(self, account: str, request: wire.DeleteRows) -> None:
        if request.partition == _KEY_BOX:  # A device that stops before its `revoke` leaves no login behind.
            await in_thread(Logins(self._space(account)).revoke, request.keys)
        await in_thread(self._holdings(account).delete_rows, request)
        self._announce(account, request.partition)

    def _announce(self, account: str, partition: str) -> None:
        for signal in list(self._waiting.get((account, partition), ())):
            signal.set()

    async def _list_rows(self, account: str, request: wire.ListRows) -> list[str] | None:
        reactor, place = self._office.reactor, (account, request.partition)
        changed, deadline = Signal(reactor), reactor.seconds() + remote.POLL_SECONDS
        self._waiting.setdefault(place, set()).add(changed)
        try:
            while True:
                keys = await in_thread(self._holdings(account).list_rows, request.partition)
                if wire.digest(keys) != request.unless:
                    return keys
                # Another process of the office may take the write, so look again now and then.
                await changed.wait(min(deadline - reactor.seconds(), self._office.settings.poll))
                if reactor.seconds() >= deadline:
                    return None
        finally:
            self._waiting[place].discard(changed)
            if not self._waiting[place]:
                del self._waiting[place]
