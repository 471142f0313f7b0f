"""Telling carriers, and bounces of them, from the ordinary mail in a provider's mailbox."""

from collections.abc import Awaitable, Callable
from contextlib import suppress

from delivery import headers
from delivery.ordinary.carriers import bounces, format, sent
from delivery.ordinary.carriers.assembly import Assembly
from delivery.ordinary.carriers.format import Part
from delivery.ordinary.carriers.postings import Postings
from delivery.ordinary.providers.watcher import Fate, Fetched
from delivery.wire.channels import Posting
from storage.account import Account
from storage.errors import Invalid, NewerFormat
from storage.mime.headers import header_end
from storage.threads import in_thread

_UPGRADE_WITHIN = 90 * 86400  # Anyone can claim a newer format, so such carriers are not waited for longer.


async def take(
    account: Account,
    assembly: Assembly,
    postings: Postings,
    ordinary: Callable[[Fetched], Awaitable[Fate]],
    fetched: Fetched,
) -> Fate:
    """What only looks like a carrier is ordinary mail, so that no mistake here can lose any."""
    start = fetched.blocks[0] if fetched.blocks else b""
    header = start[: header_end(start)]
    if await in_thread(bounces.is_from_a_server, header):
        bounce = await in_thread(bounces.read, start)
        if names := [name for name in bounce.names if sent.is_own(account.keys, name, *account.retired)]:
            await account.receive()  # Another device may have sent it.
            await account.write(lambda writer: bounces.act(writer, account, names[0], bounce))
            return Fate.DELETE
    if await in_thread(format.has_subject, header):
        load = None
        try:
            load = await in_thread(lambda: format.load_of(b"".join(fetched.blocks)))
            if isinstance(load, Part):
                return await assembly.take(load, fetched)
        except NewerFormat:  # Of the carrier, or of the envelope in it.
            if fetched.listed.received > account.reactor.seconds() - _UPGRADE_WITHIN:
                raise
        with suppress(Invalid):
            if isinstance(load, Posting):
                return await postings.take(load, headers.author(header) or "", fetched)
    return await ordinary(fetched)
