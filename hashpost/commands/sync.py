"""`hashpost sync` and `hashpost verify`."""

from contextlib import suppress
from pathlib import Path

import click
import msgspec

from hashpost import console
from hashpost.commands.undelete import Described, described
from hashpost.control.operation import Call, operation
from hashpost.units import counted
from storage.errors import Damaged, HashpostError, Unavailable

_RETRY_SECONDS = 5
_NAMED = 100


class Synced(msgspec.Struct):
    name: str
    mailboxes: int
    messages: int
    waiting_messages: int
    waiting_operations: int
    uncached_messages: int
    problems: list[str]


class Verified(msgspec.Struct):
    ok: bool
    objects: int
    messages: int
    damaged: list[str]
    lost: int
    strays: int
    recovered: int = 0
    lost_messages: list[Described] = []  # The first of them.
    given_up: int = 0
    unheard: list[str] = []  # Devices some of whose changes cannot be had.
    set_aside: Path | None = None  # The damaged file of a local store that has been replaced.


@operation
async def sync_account(call: Call, name: str, password: str, wait: bool) -> Synced:
    from twisted.internet.task import deferLater

    from storage import oldslots

    account = await call.open(name, password)
    told = False
    while True:
        try:
            await account.sync(lambda done, total: call.progress("Syncing", done, total))
            await call.node.delivery.exchange(account)
            await account.flush()
            break
        except Unavailable as error:
            if not wait:
                raise
            if not told:
                call.note(f"Waiting, because {error}")
            told = True
            await deferLater(call.node.reactor, _RETRY_SECONDS)
    await oldslots.purge(account)
    status = await call.node.accounts.status(account.name)
    return Synced(
        account.name,
        len(account.mailboxes),
        sum(mailbox.messages for mailbox in account.mailboxes.values()),
        status.waiting_messages,
        status.waiting_operations,
        status.uncached_messages,
        [f"{problem.text} {problem.remedy}" for problem in status.problems],
    )


@operation
async def verify_account(call: Call, name: str, password: str, give_up: bool = False) -> Verified:
    from storage.sync import audit
    from storage.threads import in_thread

    aside = await in_thread(call.node.accounts.store.mend)
    if aside:
        call.note(f"The store's file was damaged. What could be read is in a new one; the old one is {aside}")
    account = await call.open(name, password)
    found = await account.verify(lambda done, total: call.progress("Verifying", done, total))
    lost = await account.read(lambda reader: audit.lost_headers(reader, _NAMED))
    given_up = await account.with_engine(audit.give_up_lost) if give_up and found.lost else 0
    if given_up:
        found = await account.verify()
    if aside:
        with suppress(HashpostError):  # Otherwise `status` would blame the old file until the next retry.
            await call.node.delivery.exchange(account)
    named = [described(folder, header) for folder, header in lost]
    return Verified(
        found.ok,
        found.objects,
        found.messages,
        found.damaged,
        found.lost,
        found.strays,
        found.recovered,
        named,
        given_up,
        found.unheard,
        aside,
    )


@click.command()
@click.argument("account")
@click.option(
    "--wait", is_flag=True, help="If the store or post office is down, keep trying instead of failing."
)
@console.options(password=True)
def sync(account: str, wait: bool) -> None:
    """Catch up with the store and the post office."""
    synced = sync_account.run(account, console.password(account), wait)
    summary = f"In sync: {counted(synced.messages, 'message')} in {counted(synced.mailboxes, 'folder')}."
    console.report(synced, "\n".join([summary, *synced.problems]))


@click.command()
@click.argument("account")
@click.option("--give-up", is_flag=True, help="Take messages of which no copy is left out of their folders.")
@console.options(password=True)
def verify(account: str, give_up: bool) -> None:
    """Check every object in the store, and repair damage."""
    found = verify_account.run(account, console.password(account), give_up)
    lines = [f"Checked {counted(found.objects, 'object')}, with {counted(found.messages, 'message')}."]
    lines += [f"Missing or altered: {name}" for name in found.damaged]
    lines += [f"No copy is left of: {one}" for one in found.lost_messages]
    if found.recovered:
        lines.append(f"Put in the folder Recovered: {counted(found.recovered, 'message')} with no folder.")
    if found.given_up:
        lines.append(f"Gave up {counted(found.given_up, 'message')}.")
    if found.strays:
        lines.append(f"Left alone: {counted(found.strays, 'blob')} that no change names yet.")
    console.report(found, "\n".join([*lines, "All is well."] if found.ok else lines))
    elsewhere = (
        "log in on your other devices, or run `hashpost restore FILE` with a backup; failing both, run"
    )
    if found.unheard:
        forget = " and ".join(f"`hashpost device forget {account} {device}`" for device in found.unheard)
        raise Damaged(f"some of the account's changes cannot be read from the store; {elsewhere} {forget}")
    if found.lost:
        raise Damaged(
            f"neither the store nor this device has {counted(found.lost, 'message')}; "
            f"{elsewhere} `hashpost verify {account} --give-up`"
        )
    if not found.ok:
        raise Damaged(
            f"{counted(len(found.damaged), 'object')} had been lost or altered, and no mail with them; "
            f"to check the repair, run `hashpost verify {account}` once more"
        )
