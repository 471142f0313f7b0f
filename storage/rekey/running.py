"""A whole rekey, or what is left of one that was cut short."""

import msgspec

from storage import passwords, unlock
from storage.errors import LoginFailed, Superseded
from storage.leases import Lease
from storage.opening import OpenAccounts
from storage.readiness import Stage
from storage.rekey import steps
from storage.sync.engine import Progress
from storage.threads import in_thread


class Rekeyed(msgspec.Struct):
    lease: Lease
    recovery_code: str
    resumed: bool  # The keys had been replaced already, by a run that may have been cut short.


async def rekey(
    accounts: OpenAccounts, space: str, old: str, new: str, anyway: bool, progress: Progress
) -> Rekeyed:
    refusal = None
    try:
        await _commit(accounts, space, old, new, anyway, progress)
    except (LoginFailed, Superseded) as error:
        refusal = error
    try:
        lease, opened = await accounts.unlock(space, "password", new)
    except LoginFailed as error:
        raise refusal or error from None
    try:
        await lease.account.readiness.reach(Stage.WHOLE)
        if refusal and not await steps.was_password(lease.account, old):
            raise refusal
        if steps.is_unfinished(lease.account):
            await steps.finish(lease.account, opened, new)
        await in_thread(accounts.store.remember, opened.keys.public.fingerprint, space)
        return Rekeyed(lease, await passwords.new_code(lease.account, opened), refusal is not None)
    except BaseException:
        lease.release()
        raise


async def _commit(
    accounts: OpenAccounts, space: str, old: str, new: str, anyway: bool, progress: Progress
) -> None:
    backend, home = accounts.backend(space), accounts.home(space)
    opened, source = await in_thread(unlock.unlock, home, backend, "password", old, accounts.store.domain)
    if await in_thread(steps.is_done, backend, opened, new):
        raise Superseded(opened.name)  # The caller goes on with `new`.
    if source is unlock.Source.DISPUTED and not anyway:
        await in_thread(steps.check_password_stands, backend, opened)
    held = await accounts.hold(space, backend, opened, source)
    lease = held.lease()
    try:
        await steps.prepare(held.account, opened, anyway)
        await steps.commit(held.account, opened, new, anyway, progress)
        await accounts.lock(held)
    finally:
        lease.release()
