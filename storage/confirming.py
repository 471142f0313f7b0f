"""The last step of a login: a secret that opens the keys may have been taken out of use since."""

from contextlib import suppress

from twisted.internet.defer import Deferred

from storage import keybox, passwords
from storage.account import Account
from storage.errors import DiskFull, LoginFailed, NotInStore, Superseded
from storage.leases import within
from storage.readiness import Stage
from storage.rekey import steps
from storage.sync import slots
from storage.threads import in_thread
from storage.unlock import Source

_FIRST_PULL = 1.0  # How long a login waits for news from the store, if there is a replica to serve from.


async def confirm(account: Account, opened: keybox.Opened, source: Source, keep: bool, domain: str) -> None:
    """Raises `LoginFailed`, which is what makes a mail client ask for the new password."""
    try:
        await _confirm(account, opened, source, keep, domain)
    except Superseded as error:
        raise error if source is Source.BACKUP else LoginFailed(str(error)) from None


async def _confirm(account: Account, opened: keybox.Opened, source: Source, keep: bool, domain: str) -> None:
    """Catch up with the log, which has the last word on whether the secret is still good."""
    if account.readiness.stage < Stage.RECORDS:
        await account.readiness.reach(Stage.RECORDS)
    elif source is Source.DISPUTED or opened.slot in passwords.revoked(account):
        with suppress(NotInStore):  # Then the store has no say, and the replica serves alone.
            await account.receive()
    else:
        patience = 0 if source is Source.OFFLINE else _FIRST_PULL
        await within(account.reactor, patience, Deferred.fromCoroutine(account.receive()))
    if source is Source.DISPUTED and opened.slot not in passwords.revoked(account):
        with suppress(NotInStore):
            await account.audit()
    if opened.flawed:
        opened.rows |= {key: row for key, row in account.peek(slots.rows).items() if key in opened.rows}
    rows = {key: row for key, row in opened.rows.items() if keep or key != opened.slot}
    host = domain if source in (Source.STORE, Source.BACKUP) else None
    with suppress(DiskFull):
        await in_thread(
            account.home.keep_rows, account.name, rows, passwords.revoked(account), host, opened.earlier
        )
    # Last, with no wait after it: a revocation that comes later must find the password admitted.
    if superseded := steps.ended(account):
        raise superseded
    if source is not Source.BACKUP and opened.slot in passwords.revoked(account):
        raise LoginFailed
