"""`hashpost store move` and `hashpost store reseed`."""

from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

import click
import msgspec

from hashpost import console
from hashpost.control.operation import Call, operation
from hashpost.settings import load
from hashpost.units import counted
from storage import generations, keybox
from storage.backends.base import Backend, Store
from storage.backends.settings import HostedSettings, StoreSettings, open_store
from storage.errors import AlreadyExists, Damaged, HashpostError, Invalid
from storage.migrate import copy_account
from storage.sync.ownership import has_strangers
from storage.threads import in_thread
from storage.unlock import from_store


class Reseeded(msgspec.Struct):
    reseeded: bool  # False if the store had the account.
    missing: int  # Messages whose bodies this device does not hold.
    recovery_code: str | None


class Moved(msgspec.Struct):
    objects: int  # Copied by this run.
    recovery_code: str | None  # A hosted store needs a new one.
    others: list[str] = []  # This device's other accounts, each of which needs a move of its own.


@operation
async def move_account(
    call: Call, name: str, password: str, destination: StoreSettings, peers: dict[str, str]
) -> Moved:
    settings = call.node.settings
    if destination == settings.store:
        raise Invalid("that file names the store in use; give one with the new `store` setting")
    account = await call.open(name, password)
    await account.flush()
    call.node.accounts.note_host()

    def move(progress: Callable[[int, int], None]) -> Moved:
        with closing(open_store(destination, settings.data_dir, settings.peers | peers)) as target:
            hosted = isinstance(destination, HostedSettings)
            return _move(account.backend, target, account.home.space, password, progress, hosted=hosted)

    with call.until_abandoned("Copying") as progress:
        moved = await in_thread(move, progress)
    moved.others = [known.name for known in call.node.accounts.known() if known.name != account.name]
    return moved


def _move(
    old: Backend, target: Store, space: str, password: str, progress: Callable[[int, int], None], hosted: bool
) -> Moved:
    opened = from_store(old, space, "password", password)
    new = generations.of(target.space(space), opened.keys, opened.retired)
    new.enrol(password)
    if has_strangers(new, opened.keys):
        raise AlreadyExists("the new store has another account of that name")
    copied = copy_account(old, new, progress)
    new.grant(opened.slot, password)
    target.remember(opened.keys.public.fingerprint, space)
    if not hosted:
        return Moved(copied, None)
    # An office lets in only the secrets that it was told of, and the old code is not at hand.
    earlier = set(new.list_rows(keybox.PARTITION)).difference(old.list_rows(keybox.PARTITION))
    code = keybox.new_recovery_code()
    keybox.add_slot(new, opened, "recovery", code)
    for slot in earlier:
        if slot.startswith("recovery:"):
            keybox.remove_slot(new, slot)
    return Moved(copied, code)


@operation
async def reseed_account(call: Call, name: str, password: str) -> Reseeded:
    from storage.replica import places

    seeded = await call.node.accounts.reseed(call.known(name).name, password)
    try:
        await seeded.lease.account.flush()
        with suppress(HashpostError):  # Otherwise `status` would blame the store until the next retry.
            await call.node.delivery.exchange(seeded.lease.account)
        lost = await seeded.lease.account.read(lambda reader: places.lost(reader.db))
    finally:
        seeded.lease.release()
    return Reseeded(seeded.was_absent, len(lost), seeded.recovery_code)


@click.group()
def store() -> None:
    """Move an account to another store, or fill one that has lost it."""


@store.command()
@click.argument("account")
@click.argument("file", type=click.Path(path_type=Path))
@console.options(password=True)
def move(account: str, file: Path) -> None:
    """Copy an account to the store that the settings FILE names.

    Each object is read back, and nothing is deleted from the old store. Run it again to resume, or to
    copy what has arrived since. Then put the new `store` setting in each device's own settings.
    """
    wanted = load(file)
    moved = move_account.run(account, console.password(account), wanted.store, wanted.peers)
    lines = [f"Copied {counted(moved.objects, 'object')}; the new store now holds all of {account}."]
    if moved.recovery_code:
        lines += [
            f"Recovery code for the new store, in place of any earlier one: {moved.recovery_code}",
            "Only this password signs in there; add any others again.",
        ]
    if moved.others:
        lines.append(f"Move {', '.join(moved.others)} too, if that is still to do: the setting is for all.")
    lines.append("Next: stop Hashpost on each device, change `store` in its settings, and start it again.")
    console.report(moved, "\n".join(lines))


@store.command()
@click.argument("account")
@console.options(password=True)
def reseed(account: str) -> None:
    """Fill a store that has lost an account, from this device.

    Only for a store whose data is gone for good: the new one gets just the mail that this device holds.
    A store that has the account, or another of that name, is left as it is.
    """
    done = reseed_account.run(account, console.password(account))
    lines = [f"The store now has {account} again." if done.reseeded else f"The store has {account} already."]
    if done.recovery_code:
        lines += [
            f"Recovery code, in place of any earlier one: {done.recovery_code}",
            "Only this password signs in there; add any others again.",
        ]
    console.report(done, "\n".join(lines))
    if done.missing:
        raise Damaged(
            f"this device does not hold {counted(done.missing, 'message')}; log in on your other devices,"
            " or run `hashpost restore FILE` with a backup or a copy of the old store; failing both, run"
            f" `hashpost verify {account} --give-up`"
        )
