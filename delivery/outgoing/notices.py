"""Envelopes with no mail in them."""

from collections.abc import Callable

from delivery.incoming.offices import Offices
from delivery.outgoing.queue import Queue, Unsealed
from delivery.transport.sealing import Payload, Sender
from delivery.wire.addresses import Address
from delivery.wire.envelope import new_id, new_key
from delivery.wire.records import KeyRecord


async def notify(
    sender: Sender, queue: Queue, offices: Offices, to: Address, record: bytes, lock: Callable[[bytes], bytes]
) -> None:
    """Send a contact our next key. It is tried once."""
    checked, key = KeyRecord.checked(record, to.fingerprint), new_key()
    with Payload(queue.folder) as payload:
        payload.finish()
        await queue.try_once(Unsealed(sender, to, checked, new_id(), payload, key, lock(key)), offices.others)
