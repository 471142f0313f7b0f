"""Starting an account anew in a store that lacks it, from this device or from a backup."""

import msgspec

from storage import keybox, passwords, unlock
from storage.account import Account
from storage.errors import LoginFailed, Superseded
from storage.leases import Lease
from storage.opening import OpenAccounts
from storage.threads import in_thread
from storage.unlock import Source


class Seeded(msgspec.Struct):
    lease: Lease
    was_absent: bool
    recovery_code: str | None = None


async def from_device(accounts: OpenAccounts, space: str, password: str) -> Seeded:
    opened = await in_thread(unlock.from_copy, accounts.home(space), "password", password, LoginFailed())
    seeded = await _seed(accounts, space, opened, password, opened.rows, Source.STORE)
    if seeded.was_absent and accounts.store.domain:  # An office lets in only the secrets it is told of.
        seeded.recovery_code = await passwords.new_code(seeded.lease.account, opened)
    return seeded


async def from_backup(
    accounts: OpenAccounts, space: str, opened: keybox.Opened, secret: str, rows: dict[str, bytes]
) -> Seeded:
    if (held := accounts.get(space)) and held.serving and opened.keys in held.account.retired:
        return Seeded(held.lease(), was_absent=False)
    rekeyed = unlock.NotAdmitted("the account has been rekeyed since the backup")
    if (copy := accounts.home(space).copy()) and opened.keys.public.fingerprint in copy.earlier:
        raise rekeyed
    unlock.check_same(accounts.home(space), opened, "backup")
    try:
        return await _seed(accounts, space, opened, secret, rows, Source.BACKUP)
    except Superseded:
        raise rekeyed from None


async def _seed(
    accounts: OpenAccounts,
    space: str,
    opened: keybox.Opened,
    secret: str,
    rows: dict[str, bytes],
    source: Source,
) -> Seeded:
    backend, was_absent = accounts.backend(space), False

    async def fill(account: Account) -> None:
        nonlocal was_absent
        if was_absent := await account.with_engine(lambda engine: engine.reseed(rows)):
            await in_thread(backend.grant, opened.slot, secret)
            await in_thread(accounts.store.remember, opened.keys.public.fingerprint, space)

    await in_thread(accounts.store.mend)
    await in_thread(accounts.store.make)
    if accounts.store.domain and source is Source.BACKUP and (held := accounts.get(space)):
        await held.account.receive()  # It has signed in, or will say why it cannot.
    elif accounts.store.domain:
        await in_thread(unlock.sign_in_or_enrol, accounts.home(space), backend, opened, secret)
    is_password = opened.slot.startswith("password:")
    return Seeded(
        await accounts.enter(space, backend, opened, source, secret if is_password else None, fill),
        was_absent,
    )
