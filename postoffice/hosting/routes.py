"""The requests of hosted stores. Each carries its own login, which is checked before its body is read."""

import re
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

import msgspec

from postoffice.hosting.logins import Logins
from postoffice.hosting.objects import HostedObjects, Quota
from postoffice.office import Office
from postoffice.watches import Watches
from postoffice.web import SMALL_BODY, Call
from storage.backends import hostedwire as wire
from storage.backends import remote
from storage.backends.base import KEY_BOX, Backend
from storage.errors import LoginFailed
from storage.threads import in_thread

R = TypeVar("R", bound=wire.Request)

GUESSES, GUESS_SECONDS = 30, 600  # For one account from one network.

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
        self._watches = Watches(office.reactor, office.settings.poll)
        office.route(wire.path(wire.Enrol), self._enrol)
        office.route(wire.path(wire.Evict), self._evict, screen=self._check)
        self._route(wire.SignIn, self._sign_in)
        self._route(wire.Grant, self._grant)
        self._route(wire.Revoke, self._revoke)
        self._route(wire.Measure, self._blocking(HostedObjects.measure))
        self._route(wire.PutBlob, self._blocking(HostedObjects.put_blob), wire.MAX_BLOB + SMALL_BODY)
        self._route(wire.GetBlob, self._blocking(HostedObjects.get_blob))
        self._route(wire.ListBlobs, self._blocking(HostedObjects.list_blobs))
        self._route(wire.DeleteBlobs, self._blocking(HostedObjects.delete_blobs), _NAMES_BODY)
        self._route(wire.PutRows, self._put_rows, wire.ROW_BYTES + _NAMES_BODY)
        self._route(wire.GetRows, self._blocking(HostedObjects.get_rows), _NAMES_BODY)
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

    def _blocking(self, work: Callable[[HostedObjects, R], object]) -> Callable[[str, R], Awaitable[object]]:
        return lambda account, request: in_thread(work, self._objects(account), request)

    def _space(self, account: str) -> Backend:
        return self._office.store.space(f"hosted-{account}")

    def _objects(self, account: str) -> HostedObjects:
        return HostedObjects(account, self._space(account), self._quota)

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
        await in_thread(self._objects(account).put_rows, request)
        self._watches.changed((account, request.partition))

    async def _delete_rows(self, account: str, request: wire.DeleteRows) -> None:
        if request.partition == KEY_BOX:  # A device that stops before its `revoke` leaves no login behind.
            await in_thread(Logins(self._space(account)).revoke, request.keys)
        await in_thread(self._objects(account).delete_rows, request)
        self._watches.changed((account, request.partition))

    async def _list_rows(self, account: str, request: wire.ListRows) -> list[str] | None:
        def is_news(keys: list[str]) -> bool:
            return wire.digest(keys) != request.unless

        read = partial(in_thread, self._objects(account).list_rows, request.partition)
        keys = await self._watches.until([(account, request.partition)], read, is_news, remote.POLL_SECONDS)
        return keys if is_news(keys) else None
