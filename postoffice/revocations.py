"""What follows from a revoked key: its place goes to its successor, and its drop box closes.

Whoever has the old key can revoke it, and the office cannot tell a thief from the owner. The first revocation
stands, and only the key that it names opens the drop box. A few rivals are registered all the same.
"""

from typing import IO

from delivery.transport.tasks import GIVE_UP
from delivery.wire.envelope import HYBRID_VERSION, MAGIC, MAX_REVOCATIONS
from delivery.wire.errors import Forbidden
from delivery.wire.records import KeyRecord, Revoked
from postoffice.roll import Standing
from postoffice.users import Users
from postoffice.writeonce import decide
from storage.backends.base import Store
from storage.reactor import Reactor
from storage.threads import in_thread

MOST_RIVALS = 3  # For all the keys that follow from one registration, or a token would have no end.
_ON_ITS_WAY = 2 * GIVE_UP  # The life of a slip.
_TIMES, _ROOTS = "revoked", "roots"


class Revocations:
    def __init__(self, reactor: Reactor, store: Store, users: Users) -> None:
        self._reactor, self._backend, self._users = reactor, store.space("registration"), users

    async def take(self, record: KeyRecord) -> None:
        """Like `Users.admit`, for any record."""
        held = (await self._users.member(record.box)).record
        if held and held.revoked and held != record:
            raise Revoked("unless you have run `hashpost account rekey`, somebody else has your keys")
        if record.revoked and held != record:
            now = int(self._reactor.seconds()).to_bytes(8)
            await in_thread(self._backend.put_rows, _TIMES, {record.box: now})
        await self._users.admit(record.signed)

    async def inherit(self, signed: bytes, box: str) -> bool:
        """Whether a new key may register on the strength of the revocation that names it."""
        revocation = KeyRecord.checked(signed)
        member = await self._users.member(revocation.box)
        if not (revocation.revoked and revocation.successor == box and member.record):
            return False
        member.standing.check()
        if not member.record.revoked:
            await self.take(revocation)
        first = member.record.successor if member.record.revoked else box
        if first and first != box:
            (await self._users.member(first)).standing.check()
        return await in_thread(self._inherit, revocation.box, box, member.standing, rival=first != box)

    def _inherit(self, former: str, box: str, standing: Standing, rival: bool) -> bool:
        root, holder = self._backend.get_rows(_ROOTS, [former]).get(former, former.encode()), box.encode()
        places = (
            decide(self._backend, f"rivals.{root.decode()}", str(at), holder) for at in range(MOST_RIVALS)
        )
        if rival and holder not in places:
            return False
        self._backend.put_rows(_ROOTS, {box: root})
        if standing != Standing():
            self._users.roll.decide(box, standing)
        return True

    async def box_for(self, signer: str, revoked: str | None) -> str:
        """The drop box that a request means: the signer's, or that of a key which they have succeeded."""
        box = revoked
        for _ in range(MAX_REVOCATIONS + 1):
            if box is None or box == signer:
                break
            record = (await self._users.member(box)).record
            box = record.successor if record and record.revoked else None
        if revoked and box != signer:
            raise Forbidden("that address was not revoked in favour of this key")
        return revoked or signer

    async def check_open(self, box: str, envelope: IO[bytes] | None = None) -> None:
        """Raises `Revoked`, except for mail that is on its way.

        Whoever seals with the hybrid key has looked the address up first, and was not refused then.
        """
        record = (await self._users.recipient(box, remembered=True)).record
        if not (record and record.revoked):
            return
        if envelope:
            envelope.seek(0)
            since = (await in_thread(self._backend.get_rows, _TIMES, [box])).get(box, b"")
            recent = self._reactor.seconds() < int.from_bytes(since) + _ON_ITS_WAY
            if recent and envelope.read(4) == MAGIC + bytes([HYBRID_VERSION]):
                return
        raise Revoked
