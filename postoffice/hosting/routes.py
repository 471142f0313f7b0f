"""The requests of hosted stores. Each carries its own login, which is checked before its body is read.

A request that changes anything is checked again after that, or a thief could hold one open until they were
evicted.
"""

import re
from collections.abc import Awaitable, Callable
from typing import TypeVar

import msgspec

from delivery.wire.errors import StoreRemoved
from postoffice.changelog import HOSTED
from postoffice.hosting.logins import Logins
from postoffice.hosting.objects import HostedObjects, Quota
from postoffice.mirror import Mirror
from postoffice.office import Office
from postoffice.roll import HOSTED_PREFIX
from postoffice.web import SMALL_BODY, Call
from storage.backends import hostedwire as wire
from storage.backends import remote
from storage.backends.base import Backend, is_key_box
from storage.errors import HashpostError, LoginFailed
from storage.threads import in_thread
from storage.turns import Turns

R = TypeVar("R", bound=wire.Request)

GUESSES, GUESS_SECONDS = 30, 600  # For one account from one network.

_REMEMBERED_KEYS = 400_000
_LOGIN = re.compile("([0-9a-z]{1,64}) ([0-9a-f]{64})")
_NAMES_BODY = wire.MAX_NAMES * (remote.MAX_NAME + 8) + SMALL_BODY
_WRITES = (wire.PutBlob, wire.DeleteBlobs, wire.PutRows, wire.DeleteRows)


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
        self._keys = Mirror(office.changes, HOSTED, self._list, _REMEMBERED_KEYS, lambda keys: len(keys) + 2)
        self._passed: set[tuple[str, bytes]] = set()  # Logins that were right when they were last checked.
        office.route(wire.path(wire.Enrol), self._enrol)
        self._turns = Turns()  # One change to an account's logins at a time.
        self._route(wire.SignIn, self._sign_in)
        self._route_logins(
            wire.Grant,
            lambda logins, own, asked: logins.grant(remote.checked(asked.slot), asked.login, by=own),
        )
        self._route_logins(wire.Revoke, lambda logins, own, asked: logins.revoke([asked.slot]))
        self._route_logins(wire.Evict, lambda logins, own, asked: logins.evict(own))
        self._route_logins(wire.Keep, Logins.keep, _NAMES_BODY)
        self._route(wire.Measure, self._blocking(HostedObjects.measure))
        self._route(wire.PutBlob, self._blocking(HostedObjects.put_blob), wire.MAX_BLOB + SMALL_BODY)
        self._route(wire.GetBlob, self._blocking(HostedObjects.get_blob))
        self._route(wire.ListBlobs, self._blocking(HostedObjects.list_blobs))
        self._route(wire.DeleteBlobs, self._blocking(HostedObjects.delete_blobs), _NAMES_BODY)
        self._route(wire.PutRows, self._put_rows, wire.ROW_BYTES + _NAMES_BODY)
        self._route(wire.GetRows, self._blocking(HostedObjects.get_rows), _NAMES_BODY)
        office.route(wire.path(wire.ListRows), self._list_rows, waits=True, screen=self._check_unless_passed)
        self._route(wire.DeleteRows, self._delete_rows, _NAMES_BODY)

    def _route(
        self, kind: type[R], serve: Callable[[str, R], Awaitable[object]], limit: int = SMALL_BODY
    ) -> None:
        async def handle(call: Call) -> bytes:
            account, login = _credentials(call)
            if kind in _WRITES:
                await in_thread(Logins(self._space(account)).check, login)
            return msgspec.msgpack.encode(await serve(account, call.decode(kind)))

        self._office.route(wire.path(kind), handle, limit=limit, screen=self._check)

    def _route_logins(
        self, kind: type[R], change: Callable[[Logins, bytes, R], object], limit: int = SMALL_BODY
    ) -> None:
        async def handle(call: Call) -> bytes:
            (account, login), request = _credentials(call), call.decode(kind)
            logins = Logins(self._space(account))
            async with self._turns.take(account):
                await in_thread(logins.check, login)
                return msgspec.msgpack.encode(await in_thread(change, logins, login, request))

        self._office.route(wire.path(kind), handle, limit=limit, screen=self._check)

    def _blocking(self, work: Callable[[HostedObjects, R], object]) -> Callable[[str, R], Awaitable[object]]:
        return lambda account, request: in_thread(work, self._objects(account), request)

    def _space(self, account: str) -> Backend:
        return self._office.store.space(HOSTED_PREFIX + account)

    def _objects(self, account: str) -> HostedObjects:
        return HostedObjects(account, self._space(account), self._quota)

    async def _check(self, call: Call) -> None:
        account, login = _credentials(call)
        # Paid in advance and given back, so that past the limit a right guess is refused like a wrong one.
        guesser, wrong = f"{call.client} {account}", False
        self._guesses.take(guesser)
        try:
            size = await in_thread(self._admit, account, login)
        except HashpostError as error:
            wrong = isinstance(error, LoginFailed)
            self._passed.discard((account, login))
            raise
        finally:
            if not wrong:
                self._guesses.take(guesser, -1)
        if len(self._passed) > 4 * self._office.settings.limits.connections:
            self._passed.clear()
        self._passed.add((account, login))
        self._quota.resize(account, size)

    def _admit(self, account: str, login: bytes) -> int | None:
        """Blocks. Returns the account's own quota, if it has one."""
        standing = self._office.users.roll.standing(HOSTED_PREFIX + account)
        if (
            standing.state == "removed"
        ):  # It has no logins left, and "wrong password" would lock its owner out.
            raise StoreRemoved("the post office's operator has removed this account")
        Logins(self._space(account)).check(login)
        standing.check()
        return standing.size

    async def _check_unless_passed(self, call: Call) -> None:
        account, login = _credentials(call)
        if (account, login) not in self._passed:
            return await self._check(call)
        for events in (1, -1):  # Past the limit, a right guess is refused here too.
            self._guesses.take(f"{call.client} {account}", events)

    async def _enrol(self, call: Call) -> None:
        account, login = _credentials(call)
        self._guesses.take(f"{call.client} {account}")  # Its answer tells a right password from a wrong one.
        (await in_thread(self._office.users.roll.standing, HOSTED_PREFIX + account)).check_not_removed()
        await self._office.registration.allow(call.client, call.decode(wire.Enrol).token, "hosted", account)
        await in_thread(Logins(self._space(account)).enrol, login)

    async def _sign_in(self, account: str, request: wire.SignIn) -> None:
        """The check that every request gets is all there is to do."""

    async def _put_rows(self, account: str, request: wire.PutRows) -> None:
        await in_thread(self._objects(account).put_rows, request)
        await self._keys.changed(f"{account}/{request.partition}")

    async def _delete_rows(self, account: str, request: wire.DeleteRows) -> None:
        if is_key_box(request.partition):  # A device that stops before its `revoke` leaves no login behind.
            await in_thread(Logins(self._space(account)).revoke, request.keys)
        await in_thread(self._objects(account).delete_rows, request)
        await self._keys.changed(f"{account}/{request.partition}")

    def _list(self, key: str) -> list[str]:
        account, _, partition = key.partition("/")
        return self._objects(account).list_rows(partition)

    async def _list_rows(self, call: Call) -> list[str] | None:
        """A poll without news costs the store nothing: its login is checked again only before news."""
        account, request = _credentials(call)[0], call.decode(wire.ListRows)

        def is_news(found: list[list[str]]) -> bool:
            return wire.digest(found[0]) != request.unless

        wait = remote.POLL_SECONDS if request.unless else 0
        found = await self._keys.until([f"{account}/{request.partition}"], is_news, wait)
        if not is_news(found):
            return None
        await self._check(call)
        return found[0]
