"""What waits to go to other offices."""

import msgspec

from delivery.transport.dropbox import DropBox, Item
from delivery.transport.tasks import GIVE_UP
from delivery.wire.requests import Slip
from postoffice.contents import QUEUE
from postoffice.forwarding import TROUBLES, sender_of
from postoffice.operating.bulk import each
from storage.backends.base import Store
from storage.errors import NotFound
from storage.keys import fingerprint


class Queued(msgspec.Struct, frozen=True):
    user: str  # The sender's id.
    sender: str
    domain: str
    size: int
    since: int
    until: int  # When the office gives up.
    trouble: str | None  # None before the first retry.


def listed(store: Store, domain: str) -> list[Queued]:
    """Oldest first. `domain` is the office's own."""
    queue = DropBox(store.space(QUEUE))
    waiting = queue.items()
    troubles = queue.backend.get_rows(TROUBLES, [item.name for item in waiting])

    def one(item: Item) -> Queued | None:
        try:
            slip, identity = Slip.opened(queue.route(item))
        except NotFound:  # It has just left.
            return None
        since, trouble = int(item.arrived), troubles.get(item.name, b"").decode(errors="replace")
        sender = f"{fingerprint(identity)}@{domain}"
        return Queued(
            sender_of(item), sender, slip.domain, item.size, since, since + GIVE_UP, trouble or None
        )

    return list(filter(None, each(store, one, waiting)))
