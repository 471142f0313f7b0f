"""`hashpost sync` and `hashpost verify`."""

import click
import msgspec

from hashpost import console
from hashpost.control.operation import Call, operation
from hashpost.units import counted
from storage.errors import Damaged, Unavailable

_RETRY_SECONDS = 5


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
async def verify_account(call: Call, name: str, password: str) -> Verified:
    account = await call.open(name, password)
    found = await account.verify(lambda done, total: call.progress("Verifying", done, total))
    return Verified(found.ok, found.objects, found.messages, found.damaged, found.lost, found.strays)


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
@console.options(password=True)
def verify(account: str) -> None:
    """Check every object in the store, and repair damage."""
    found = verify_account.run(account, console.password(account))
    lines = [f"Checked {counted(found.objects, 'object')}, with {counted(found.messages, 'message')}."]
    lines += [f"Missing or altered: {name}" for name in found.damaged]
    if found.strays:
        lines.append(f"Left alone: {counted(found.strays, 'blob')} that no change names yet.")
    console.report(found, "\n".join([*lines, "All is well."] if found.ok else lines))
    if found.lost:
        raise Damaged(
            f"neither the store nor this device has {counted(found.lost, 'message')}; "
            "log in on your other devices, or restore the store from a backup"
        )
    if not found.ok:
        raise Damaged(
            f"the store had lost or altered {counted(len(found.damaged), 'object')}; "
            "what this device holds is uploaded again, so run verify once more"
        )
