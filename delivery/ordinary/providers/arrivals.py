"""What becomes of ordinary mail that was fetched from a provider."""

from collections.abc import Awaitable, Callable, Iterator

from delivery.ordinary.providers.likeness import Likeness
from delivery.ordinary.providers.records import JUNK
from delivery.ordinary.providers.watcher import Fate, Fetched
from delivery.state.notes import Note
from delivery.state.origin import RECEIVED, Origin
from storage.account import Account
from storage.errors import TooLarge
from storage.threads import in_thread

# Given a token, a message and its origin. Devices that file one token make one copy.
File = Callable[[str, Iterator[bytes], Origin], Awaitable[None]]


async def take(account: Account, file: File, fetched: Fetched) -> Fate:
    provider, listed = fetched.provider, fetched.listed
    if not fetched.blocks:
        return await _too_large(account, fetched)
    likeness = await in_thread(Likeness, fetched.blocks)
    token = likeness.token
    if account.peek(lambda reader: reader.record(RECEIVED, token)) is None:
        if await likeness.is_held(account):
            await account.write(lambda writer: writer.put_record(RECEIVED, token, b""))
        else:
            origin = Origin(
                provider.address, fetched.role == JUNK, listed.flags, listed.received, listed.zone
            )
            try:
                await file(token, iter(fetched.blocks), origin)
            except TooLarge:
                return await _too_large(account, fetched)
    return Fate.DELETE if provider.delete_after else Fate.LEAVE


async def _too_large(account: Account, fetched: Fetched) -> Fate:
    address, listed = fetched.provider.address, fetched.listed
    note = Note(
        account,
        f"too large {fetched.provider.key} {listed.mark.hex()}",
        "A message is too large to fetch",
        f"A message of {listed.size >> 20} MiB has come to {address}, and is larger than Hashpost takes. "
        f"It stays in {fetched.role} there, where you can read it with webmail.",
    )
    await account.write(note.file)
    return Fate.LEAVE
