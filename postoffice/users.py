"""The office's users: their key records, and the requests that they sign."""

import hashlib
import os
from collections.abc import Collection

from delivery.transport.directory import Directory
from delivery.wire import requests
from delivery.wire.addresses import box_of
from delivery.wire.errors import WrongTime
from delivery.wire.notices import Move
from delivery.wire.records import KeyRecord
from postoffice.web import Call
from storage.backends.base import Store
from storage.errors import Invalid, LoginFailed, NotFound
from storage.keys import fingerprint
from storage.reactor import Reactor
from storage.threads import in_thread

_SWEEP_AT = 32
_MOVES = "moves"


class Users:
    def __init__(self, reactor: Reactor, store: Store, domain: str) -> None:
        self._reactor, self._domain = reactor, domain
        self._directory = Directory(store)
        self._nonces = store.space("nonces")
        self._moves = store.space("directory")

    async def records(self, boxes: Collection[str]) -> dict[str, bytes]:
        return await in_thread(self._directory.get, boxes)

    async def record(self, box: str) -> KeyRecord:
        found = await self.records([box])
        if box not in found:
            raise NotFound("there is no such address at this post office")
        return KeyRecord.checked(found[box])

    async def admit(self, signed: bytes) -> None:
        """Make a key a user, or update its record. The caller has checked that it may register."""
        record = KeyRecord.checked(signed)
        known = (await self.records([record.box])).get(record.box)
        if known == signed:
            return
        if known and KeyRecord.checked(known).serial >= record.serial:
            raise Invalid("the post office has a newer record of this key")
        await in_thread(self._directory.put, record)

    async def keep_move(self, record: KeyRecord, signed: bytes | None) -> bytes | None:
        """Returns the forwarding record from before, which tells a restored account of homes it has lost."""
        before = (await in_thread(self._moves.get_rows, _MOVES, [record.box])).get(record.box)
        if signed and signed != before:
            move = Move.checked(signed, record.fingerprint)
            if before is None or move.time >= Move.opened(before)[0].time:
                await in_thread(self._moves.put_rows, _MOVES, {record.box: signed})
        return before

    async def moved_away(self, boxes: Collection[str]) -> dict[str, bytes]:
        """The forwarding records of those who have left this office."""
        found = await in_thread(self._moves.get_rows, _MOVES, boxes)
        return {
            box: signed for box, signed in found.items() if self._domain in Move.opened(signed)[0].earlier
        }

    async def box_of_user(self, identity: bytes) -> str:
        box = box_of(fingerprint(identity))
        if not await self.records([box]):
            raise LoginFailed("this key is not registered at this post office")
        return box

    async def signer(self, call: Call) -> str:
        """The drop box of the user who signed `call`. A signature passes only once."""
        try:
            signed = requests.from_header(call.header(requests.SIGNATURE_HEADER))
            signature, identity = requests.Signature.opened(signed)
        except Invalid:
            raise LoginFailed("the request has no valid signature") from None
        digest = hashlib.sha256(call.body).digest()
        if (signature.office, signature.path, signature.digest) != (self._domain, call.path, digest):
            raise LoginFailed("the signature was made for another request or post office")
        now = self._reactor.seconds()
        if abs(signature.time - now) > requests.CLOCK_SKEW:
            raise WrongTime("the request's time is wrong; check the clock", now)
        box = await self.box_of_user(identity)
        await in_thread(self._spend, box, signature, now)
        return box

    def _spend(self, box: str, signature: requests.Signature, now: float) -> None:
        """Write, then look for others: of two processes shown one request, at least one sees both rows."""
        use = f"{signature.time:012d}.{signature.nonce}."
        self._nonces.put_rows(box, {use + os.urandom(8).hex(): b""})
        rows = self._nonces.list_rows(box)
        if sum(row.startswith(use) for row in rows) > 1:
            raise LoginFailed("the request was made before")
        # Twice the window leaves room for another process's clock.
        expired = [row for row in rows if int(row[:12]) < now - 2 * requests.CLOCK_SKEW]
        if len(expired) >= _SWEEP_AT:
            self._nonces.delete_rows(box, expired)
