"""Deleting abandoned drop boxes, where the operator has set `expire_after`."""

import logging

from twisted.internet.task import deferLater

from postoffice.office import Office
from postoffice.operating.users import Register
from postoffice.troubles import cause_of
from storage.errors import HashpostError
from storage.threads import in_thread

log = logging.getLogger(__name__)

_LONGEST_PAUSE = 6 * 3600


async def keep_expiring(office: Office, after: float) -> None:
    register, step = Register(office.store, office.settings), office.settings.seen_every
    while True:
        # The pause comes first: after the office itself was away, its users need time to come back.
        await deferLater(office.reactor, min(step, _LONGEST_PAUSE))
        try:
            # A visit is written down up to a step late, and to the second.
            if count := await in_thread(
                register.expire, after + step + 1, office.reactor.seconds(), 2 * step + 60
            ):
                log.info("%d abandoned drop box(es) expired", count)
        except HashpostError as error:
            log.warning("abandoned drop boxes were not looked for: %s", cause_of(error))
