"""`hashpost backup` and `hashpost restore`."""

import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import click
import msgspec

from hashpost import console
from hashpost.commands.account import describe
from hashpost.control.operation import Call, operation
from hashpost.units import counted, format_size
from storage.errors import Damaged, HashpostError, Invalid, Unavailable

_turn = threading.Lock()


class BackedUp(msgspec.Struct):
    file: Path
    messages: int
    added: int
    missing: int
    size: int
    omissions: list[str]


class Restored(msgspec.Struct):
    name: str
    address: str
    created: bool  # The store did not have the account.
    by_recovery_code: bool
    restored: int
    repaired: int
    recovered: int
    unreadable: int
    complete: bool
    hosted: bool


@contextmanager
def _one_at_a_time(call: Call, label: str) -> Iterator[Callable[[int, int], None]]:
    """Gives the function that shows progress, which also ends the work once the command has gone."""
    if not _turn.acquire(blocking=False):
        raise Unavailable("another backup or restore is under way; wait for it to end")
    try:
        with call.until_abandoned(label) as progress:
            yield progress
    finally:
        _turn.release()


@operation
async def back_up(call: Call, name: str, password: str, file: Path) -> BackedUp:
    from storage import health
    from storage.backup.saving import save

    account, reached = await call.open(name, password), True
    with suppress(HashpostError):  # Mail that is not collected now is in the next backup.
        await call.node.delivery.exchange(account)
    try:
        await account.flush()
    except Unavailable as error:
        reached = False
        call.note(f"Going by what this device knows of the account: {error}")
    copy = account.home.copy()
    with _one_at_a_time(call, "Backing up") as progress:
        saved = await account.with_engine(
            lambda engine: save(engine, account.home.space, copy.rows if copy else {}, file, progress),
            alone=False,
        )
    omissions = await account.with_engine(lambda engine: health.omissions(engine, reached), alone=False)
    if not (saved.missing or omissions):
        await account.write(lambda writer: writer.put_record(health.BACKUPS, "last", b"%d" % time.time()))
    return BackedUp(file, saved.messages, saved.added, saved.missing, saved.size, omissions)


@operation
async def restore_backup(
    call: Call, file: Path, secret: str, name: str | None, everything: bool, present: str | None
) -> Restored | None:
    """None if a post office, or a rekey since the backup, calls for the `present` password too."""
    from storage import keybox, names
    from storage.backup import file as backups
    from storage.backup.restoring import restore
    from storage.files import make_directory
    from storage.threads import in_thread
    from storage.unlock import NotAdmitted

    accounts, scratch = call.node.accounts, call.node.settings.data_dir / "restoring"
    with _one_at_a_time(call, "Restoring") as progress, ExitStack() as stack:
        shutil.rmtree(scratch, ignore_errors=True)
        make_directory(scratch)
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        store = stack.enter_context(
            closing(await in_thread(backups.open_to_read, file, scratch / "salvaged"))
        )
        opened, backend = await in_thread(backups.unlock, store, secret, name and names.space_of(name))
        by_code = opened.slot.startswith("recovery:")
        rows = await in_thread(
            lambda: backend.get_rows(keybox.PARTITION, backend.list_rows(keybox.PARTITION))
        )
        if present is not None:
            await call.open(opened.name, present)
        try:
            seeded = await accounts.open_from_backup(
                opened, keybox.canonical_code(secret) if by_code else secret, rows | opened.rows
            )
        except NotAdmitted:
            return None
        stack.callback(seeded.lease.release)
        account, key = seeded.lease.account, opened.keys.subkey("replica of a backup")
        retired = opened.keys if opened.keys != account.keys else None
        done = await account.with_engine(
            lambda engine: restore(engine, backend, scratch, key, everything, progress, retired)
        )
        await account.sync()
    address, hosted = describe(call, account.name).address, bool(accounts.store.domain)
    return Restored(
        account.name,
        address,
        seeded.was_absent,
        by_code and not retired,
        hosted=hosted,
        **msgspec.structs.asdict(done),
    )


@click.command()
@click.argument("account")
@click.argument("file", type=click.Path(path_type=Path))
@console.options(password=True)
def backup(account: str, file: Path) -> None:
    """Write an account into one encrypted file.

    Run it again with the same FILE to add what is new. Each run reads all of the file back.
    """
    done = back_up.run(account, console.password(account), file)
    held = f"{counted(done.messages, 'message')} ({done.added:,} new), in {format_size(done.size)}"
    console.report(done, f"Backed up and verified: {held}.")
    if (
        lacks := [f"no copy is left of {counted(done.missing, 'message')}"] * bool(done.missing)
        + done.omissions
    ):
        raise Damaged(f"the backup is incomplete: {', and '.join(lacks)}; run `hashpost verify {account}`")


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--account", metavar="NAME", help="Which account, if FILE is a copy of a store with several.")
@click.option(
    "--all",
    "everything",
    is_flag=True,
    help="Also mail that was expunged before the last backup, into Recovered.",
)
@console.options(password=True)
def restore(file: Path, account: str | None, everything: bool) -> None:
    """Bring back an account, or what is missing from it, from a backup.

    FILE was written by `hashpost backup`, or is a copy of a local store. Give the password or the recovery
    code of that time. Nothing is removed from an account that exists, and FILE is not changed.
    """
    if not file.is_file():
        raise Invalid(f"{file} is not a file" if file.exists() else f"{file} does not exist")
    secret, present = console.secret("Password or recovery code"), None
    while not (done := restore_backup.run(file, secret, account, everything, present)):
        present = console.secret("Present password of the account")
    lines = [f"Restored {counted(done.restored + done.repaired, 'message')} to {done.name}, {done.address}."]
    if done.recovered:
        lines.append(f"Put in the folder Recovered: {counted(done.recovered, 'message')} with no folder.")
    if done.by_recovery_code:
        lines.append(f"If the password is lost, set a new one with `hashpost account recover {done.name}`.")
    elif done.created and done.hosted:
        lines.append(
            f"Only this password signs in at the post office. Run `hashpost account new-code {done.name}`."
        )
    console.report(done, "\n".join(lines))
    if done.unreadable:
        raise Damaged(
            f"{counted(done.unreadable, 'message')} cannot be read from the backup; the rest is restored"
        )
    if not done.complete:
        raise Damaged(
            "the backup was cut short or its list of folders is damaged, so some mail is in Recovered"
        )
