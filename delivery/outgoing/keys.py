"""The key for a hash address: from the keyring, or else through one of the account's offices."""

from contextlib import suppress

from delivery.incoming.offices import Offices
from delivery.state import keyring, peers
from delivery.transport.client import OfficeClient
from delivery.transport.dropbox import Directory
from delivery.wire.addresses import LOCAL, Address
from delivery.wire.errors import one_line
from delivery.wire.records import KeyRecord, WrongKey
from delivery.wire.requests import Found, Wanted
from storage.account import Account
from storage.errors import HashpostError, Invalid, LoginFailed, NotFound, Unavailable
from storage.threads import in_thread


class KeyLookup:
    def __init__(self, account: Account, client: OfficeClient, local: Directory, offices: Offices) -> None:
        self._account, self._client, self._local, self._offices = account, client, local, offices

    async def key_of(self, address: Address) -> KeyRecord:
        if known := self._account.peek(lambda reader: keyring.known(reader, address)):
            return known
        place = "this store" if address.domain == LOCAL else address.domain
        found = await self._look_up(address)
        if found.record is None and found.trouble is not None:
            raise Unavailable(f"the key cannot be fetched now: {one_line(found.trouble)}")
        if found.record is None:
            raise NotFound(f"there is no such address at {place}")
        try:
            record = KeyRecord.checked(found.record, address.fingerprint)
        except Invalid:
            raise WrongKey(f"wrong key: the record supplied for {place} does not match the address") from None
        if move := found.move:
            await self._account.write(lambda writer: peers.moved(writer, address.fingerprint, move))
        return record

    async def _look_up(self, address: Address) -> Found:
        if address.domain == LOCAL:
            return Found((await in_thread(self._local.get, [address.box])).get(address.box))
        wanted, troubles = [Wanted(address.domain, address.box)], []
        own = [office for office in (self._offices.home, *self._offices.others) if office]
        direct = address.domain in own or not own
        for office in [address.domain] if direct else own:
            try:
                return (await (self._client.look_up if direct else self._ask)(office, wanted))[0]
            except HashpostError as error:
                troubles.append(str(error))
        return Found(trouble=troubles[0])

    async def _ask(self, office: str, wanted: list[Wanted]) -> list[Found]:
        with suppress(LoginFailed):
            return await self._client.look_up(office, wanted, self._account.keys.identity)
        await self._offices.collectors[office].publish()
        return await self._client.look_up(office, wanted, self._account.keys.identity)
