"""`hashpost status`: is my mail safe and moving?"""

import shutil
import time
from pathlib import Path

import click
import msgspec

from delivery.status import Waiting
from hashpost import console
from hashpost.commands.account import describe
from hashpost.control.operation import Call, operation
from hashpost.units import counted, format_duration, format_size
from storage.backends.settings import BucketSettings, HostedSettings, StoreSettings
from storage.errors import Problem
from storage.home import Learning

_LOW_DISK = 256 << 20
_OUTBOX_LINES = 3


class AccountStatus(msgspec.Struct):
    name: str
    address: str
    open: bool
    last_sync: float | None
    last_error: str | None
    waiting_messages: int
    waiting_operations: int
    cache_bytes: int
    cache_size: int
    uncached_messages: int
    outbox: list[Waiting]
    problems: list[Problem]
    last_backup: float | None = None
    forwarded: list[Waiting] = []
    learning: Learning | None = None
    to_reseal: int = 0  # Messages that the store still has under keys which a rekey has replaced.


class DeviceStatus(msgspec.Struct):
    ok: bool
    daemon: bool
    data_dir: Path
    store: str
    home: str | None
    listeners: dict[str, str]
    accounts: list[AccountStatus]
    problems: list[Problem]


@operation
async def read_status(call: Call) -> DeviceStatus:
    settings = call.node.settings
    accounts = [await _account(call, known.name) for known in call.node.accounts.known()]
    problems = call.node.accounts.nameless() + (call.daemon.problems() if call.daemon else [])
    if not call.in_daemon:
        problems.append(
            Problem(
                "The daemon is not running, so no mail moves and clients cannot connect.",
                "Run `hashpost serve`, or `hashpost service install` to start it at login.",
            )
        )
    if not accounts and not call.node.accounts.nameless():
        problems.append(Problem("This device has no account.", "Run `hashpost account create NAME`."))
    if (free := shutil.disk_usage(settings.data_dir).free) < _LOW_DISK:
        problems.append(
            Problem(
                f"The disk has {format_size(free)} free; new mail is refused once it is full.",
                "Free some space. Or lower cache_size, restart the daemon and log in.",
            )
        )
    return DeviceStatus(
        ok=not problems and not any(account.problems for account in accounts),
        daemon=call.in_daemon,
        data_dir=settings.data_dir,
        store=_store(settings.store),
        home=settings.delivery().home,
        listeners={key: str(address) for key, address in settings.listeners().items()},
        accounts=accounts,
        problems=problems,
    )


async def _account(call: Call, name: str) -> AccountStatus:
    from storage.health import addressed

    node = call.node
    stored = await node.accounts.status(name)
    account = next((account for account in node.accounts.opened() if account.name == name), None)
    mail = await (
        node.delivery.status(account) if account else node.delivery.status_locked(call.known(name).public)
    )
    problems = list(dict.fromkeys([*await node.accounts.trouble(name), *stored.problems]))
    problems += [addressed(problem, name) for problem in mail.problems]
    sync = f"`hashpost sync {name}`"
    if stored.last_error and not stored.explained:
        problems.append(
            Problem(
                f"The last exchange with the store failed: {stored.last_error}",
                f"Check the network and the store settings, then run {sync}. Changes wait here till then.",
            )
        )
    elif not stored.open and (stored.waiting_messages or stored.waiting_operations):
        problems.append(Problem("Some changes are only on this device.", f"Log in, or run {sync}."))
    elif not stored.open and not stored.exact:
        problems.append(
            Problem(
                "The account was not closed in order, so more may wait for upload than is shown.",
                f"Log in, or run {sync}.",
            )
        )
    return AccountStatus(
        name=name,
        address=describe(call, name).address,
        open=stored.open,
        last_sync=stored.last_sync,
        last_error=stored.last_error,
        waiting_messages=stored.waiting_messages,
        waiting_operations=stored.waiting_operations,
        cache_bytes=stored.cache_bytes,
        cache_size=node.settings.cache_size,
        uncached_messages=stored.uncached_messages,
        outbox=mail.outbox,
        forwarded=mail.forwarded,
        problems=problems,
        last_backup=stored.last_backup,
        learning=stored.learning,
        to_reseal=stored.to_reseal,
    )


def _store(store: StoreSettings) -> str:
    if isinstance(store, BucketSettings):
        return f"bucket {store.bucket} at {store.endpoint or store.region}"
    if isinstance(store, HostedSettings):
        return f"hosted by {store.domain}"
    return "local"


def render(status: DeviceStatus, now: float) -> str:
    ports = ", ".join(
        f"{key.replace('.listen', '').replace('_', '+').upper()} {address}"
        for key, address in status.listeners.items()
    )
    rows = [
        ("Daemon", f"running: {ports}" if status.daemon else "not running"),
        ("Data", str(status.data_dir)),
        ("Store", status.store),
        ("Post office", status.home or "none"),
    ]
    for account in status.accounts:
        rows += [("", ""), *_account_rows(account, now)]
        if account.last_backup:
            rows.append(("  Last backup", f"{format_duration(now - account.last_backup)} ago"))
        elif status.store == "local":
            rows.append(("  Last backup", f"never; make one with `hashpost backup {account.name} FILE`"))
    problems = [("", problem) for problem in status.problems]
    problems += [(f"{each.name}: ", problem) for each in status.accounts for problem in each.problems]
    verdict = [f"! {whose}{problem.text}\n  {problem.remedy}" for whose, problem in problems]
    return "\n".join([console.table(rows), "", *(verdict or ["No problems."])])


def _account_rows(account: AccountStatus, now: float) -> list[tuple[str, str]]:
    waiting = (
        f"{counted(account.waiting_messages, 'message')}, {counted(account.waiting_operations, 'change')}"
    )
    cache = f"{format_size(account.cache_bytes)} of {format_size(account.cache_size)}"
    if account.uncached_messages:
        cache += f"; {counted(account.uncached_messages, 'message')} only in the store"
    rows = [
        (account.name, f"{'open' if account.open else 'locked'}, {account.address}"),
        ("  Last sync", f"{format_duration(now - account.last_sync)} ago" if account.last_sync else "never"),
        ("  To upload", waiting if account.waiting_messages or account.waiting_operations else "nothing"),
        ("  Cache", cache),
        ("  Outbox", f"{len(account.outbox):,} waiting" if account.outbox else "empty"),
    ]
    if account.learning:
        paused = "" if account.open else "; it goes on at the next login"
        rows.insert(1, ("  Learning", f"{account.learning}{paused}"))
    rows += _waiting_rows(account.outbox, now)
    if account.to_reseal:
        rows.insert(3, ("  Rekey", f"{counted(account.to_reseal, 'message')} still to be sealed again"))
    if account.forwarded:
        rows.append(("  Forwarded", f"{len(account.forwarded):,} waiting at your post office"))
    return rows + _waiting_rows(account.forwarded, now)


def _waiting_rows(waiting: list[Waiting], now: float) -> list[tuple[str, str]]:
    causes = [(each, f": {each.error}" if each.error else "") for each in waiting[:_OUTBOX_LINES]]
    return [
        ("", f"to {each.recipient} for {format_duration(now - each.since)}{cause}") for each, cause in causes
    ]


@click.command()
@click.option("--check", is_flag=True, help="Exit with status 1 if there is a problem.")
@console.options()
def status(check: bool) -> None:
    """Show whether mail is safe and moving. Needs no password."""
    found = read_status.run()
    console.report(found, render(found, time.time()))
    if check and not found.ok:
        click.get_current_context().exit(1)
