"""`hashpost store move`."""

import threading
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

import click
import msgspec

from hashpost import console
from hashpost.control.operation import Call, operation
from hashpost.settings import load
from hashpost.units import counted
from storage import keybox
from storage.backends.base import Backend, Store
from storage.backends.settings import HostedSettings, StoreSettings, open_store
from storage.errors import Invalid, Locked
from storage.migrate import copy_account
from storage.threads import in_thread


class Moved(msgspec.Struct):
    objects: int  # Copied by this run.
    recovery_code: str | None  # A hosted store needs a new one.


@operation
async def move_account(
    call: Call, name: str, password: str, destination: StoreSettings, peers: dict[str, str]
) -> Moved:
    settings = call.node.settings
    if destination == settings.store:
        raise Invalid("that file names the store in use; give one with the new `store` setting")
    account = await call.open(name, password)
    await account.flush()
    abandoned = threading.Event()

    def progress(done: int, total: int) -> None:
        if abandoned.is_set():
            raise Locked("the move was interrupted")
        call.progress("Copying", done, total)

    def move() -> Moved:
        with closing(open_store(destination, settings.data_dir, settings.peers | peers)) as target:
            hosted = isinstance(destination, HostedSettings)
            return _move(account.backend, target, account.home.space, password, progress, hosted=hosted)

    try:
        return await in_thread(move)
    finally:
        abandoned.set()


def _move(
    old: Backend, target: Store, space: str, password: str, progress: Callable[[int, int], None], hosted: bool
) -> Moved:
    opened = keybox.open_box(partial(old.get_rows, keybox.PARTITION), space, "password", password)
    new = target.space(space)
    new.enrol(password)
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


@click.group()
def store() -> None:
    """Move an account to another store."""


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
    lines.append("Next: stop Hashpost on each device, change `store` in its settings, and start it again.")
    console.report(moved, "\n".join(lines))
