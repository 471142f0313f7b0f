"""Publishing key records, and looking them up here or, for our own users, elsewhere."""

from collections import defaultdict

import msgspec
from twisted.internet.defer import Deferred, DeferredList

from delivery.transport.directory import Directory
from delivery.wire import requests
from delivery.wire.errors import one_line
from delivery.wire.records import MAX_RECORD, KeyRecord
from delivery.wire.requests import Found, LookUp, Records, Wanted
from postoffice.office import Office
from postoffice.web import Call
from storage.errors import HashpostError, TooLarge
from storage.threads import in_thread

MAX_DOMAINS = 20
_BODY = 256 << 10
_PATIENCE = 20  # Less than a client has for us.


class Keys:
    def __init__(self, office: Office) -> None:
        self._office, self._directory = office, Directory(office.store)
        self._rate = office.rate_limit(office.settings.limits.forwards_per_hour, 3600, "look-ups elsewhere")
        office.route(requests.PUBLISH, self._publish)
        office.route(requests.LOOK_UP, self._look_up, limit=_BODY)
        office.route(requests.FORWARD_LOOK_UP, self._forward, limit=_BODY)

    async def _publish(self, call: Call) -> bytes:
        request = call.decode(requests.Publish)
        record, revocations = KeyRecord.checked(request.record), self._office.revocations
        if not await self._office.users.records([record.box]):
            (await self._office.users.member(record.box)).standing.check_not_removed()
            if request.predecessor and await revocations.inherit(request.predecessor, record.box):
                self._office.registration.count(call.client)
            else:
                await self._office.registration.allow(call.client, request.token, "key", record.box)
        await revocations.take(record)
        if record.revoked:  # It is public, so anybody may have sent it, with whatever a thief has signed.
            return msgspec.msgpack.encode(None)
        if request.hybrid:
            await in_thread(self._directory.put_hybrid, record.fingerprint, request.hybrid)
        return msgspec.msgpack.encode(await self._office.users.keep_move(record, request.move))

    async def _look_up(self, call: Call) -> Records:
        return Records(await self._own(call.decode(LookUp).wanted))

    async def _own(self, wanted: list[Wanted]) -> list[Found]:
        domain = self._office.domain
        records = await in_thread(
            self._directory.look_up, {one.box for one in wanted if one.domain == domain}
        )
        moves = await self._office.users.moved_away(records) if records else {}
        elsewhere = Found(trouble=f"the post office that was asked serves only {domain}")
        return [
            Found(records.get(one.box), move=moves.get(one.box)) if one.domain == domain else elsewhere
            for one in wanted
        ]

    async def _forward(self, call: Call) -> Records:
        user, wanted = await self._office.users.signer(call), call.decode(LookUp).wanted
        groups: dict[str, list[Wanted]] = defaultdict(list)
        for one in wanted:
            groups[one.domain].append(one)
        if len(groups) > MAX_DOMAINS:
            raise TooLarge(f"a look-up names at most {MAX_DOMAINS} domains")
        self._rate.take(user, len(groups))
        asking = [Deferred.fromCoroutine(self._ask(domain, group)) for domain, group in groups.items()]
        timed = [one.addTimeout(_PATIENCE, self._office.reactor) for one in asking]
        found: dict[Wanted, Found] = {}
        for (domain, group), (answered, result) in zip(
            groups.items(), await DeferredList(timed, consumeErrors=True), strict=True
        ):
            late = [Found(trouble=f"{domain} did not answer in time")] * len(group)
            found.update(zip(group, result if answered else late, strict=True))
        return Records([found[one] for one in wanted])

    async def _ask(self, domain: str, wanted: list[Wanted]) -> list[Found]:
        if domain == self._office.domain:
            return await self._own(wanted)
        try:
            found = await self._office.client.look_up(domain, wanted)
        except HashpostError as error:
            return [Found(trouble=str(error))] * len(wanted)
        # What is too long is cut, and so stays wrong.
        return [
            Found(
                one.record and one.record[: MAX_RECORD + 1],
                one.trouble and one_line(one.trouble),
                one.move and one.move[: requests.MAX_MOVE],
            )
            for one in found
        ]
