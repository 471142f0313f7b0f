"""A rekey, as the reactor sees it."""

import socket
import time
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from storage import generations, keybox, passwords
from storage.account import Account
from storage.backends.base import Backend
from storage.errors import Damaged, HashpostError, Invalid, LoginFailed, NewerFormat, Superseded
from storage.home import Home
from storage.names import space_of
from storage.options import Options
from storage.rekey import founding, records, rejoining
from storage.replica.replica import FILE
from storage.sync import endings
from storage.sync.engine import Engine, Progress
from storage.threads import in_thread
from storage.unlock import from_generations


def ended(account: Account) -> Superseded | None:
    where = account.peek(lambda reader: reader.meta(endings.ENDED))
    return Superseded(account.name, own=where == endings.HERE) if where else None


def is_done(backend: Backend, opened: keybox.Opened, password: str) -> bool:
    """Blocks. Whether these keys have been replaced already, by ones that this password opens."""
    root = generations.root_of(backend)
    later = generations.successors(root, opened.keys.public)
    with suppress(LoginFailed, Damaged, NewerFormat):
        return bool(from_generations(root, later, space_of(opened.name), "password", password, LoginFailed()))
    return False


def check_password_stands(backend: Backend, opened: keybox.Opened) -> None:
    """Blocks. Call it before the account is opened, which would make this device forget that password too."""
    box = generations.of(backend, opened.keys, opened.retired)
    if box.get_rows(keybox.PARTITION, ["salt", opened.slot]) == {"salt": opened.rows["salt"]}:
        raise Invalid(
            "that password has been taken out of the store, so nothing was changed. If you changed it, give"
            " the present one. If a thief did, add --anyway, before anything else logs in on this device."
        )


async def prepare(account: Account, opened: keybox.Opened, anyway: bool) -> None:
    """Catch up, and refuse if a rekey would leave anything behind. Nothing is changed."""

    def look(engine: Engine) -> None:
        with founding.past_the_end(engine), suppress(NewerFormat):
            engine.receive()

    if anyway:  # Even with a password that has been revoked: the thief may have done that.
        return await account.with_engine(look)
    await account.flush()
    if opened.slot in passwords.revoked(account):
        raise LoginFailed
    insist = "To go on without, add --anyway."
    if old := await account.read(founding.too_old):
        named = ", ".join(f"{one.name} ({key})" for key, one in old.items())
        raise Invalid(
            f"Hashpost is too old for a rekey on {named}, so nothing was changed. Upgrade it and log in"
            f" there; if it is lost or stolen, run `hashpost device forget {account.name} ID`."
            f" {insist}"
        )
    if not account.complete:
        raise Invalid(
            "some of the account's changes cannot be read from the store, so nothing was changed. Run"
            f" `hashpost verify {account.name}`. {insist}"
        )


async def commit(
    account: Account, opened: keybox.Opened, password: str, anyway: bool, progress: Progress
) -> None:
    """Once this returns, the new password opens the new keys, and this account writes no more."""
    rekey = await account.with_engine(lambda engine: founding.describe(engine, opened))
    if await in_thread(records.had_password, rekey, password):
        raise Invalid("the new password must be one that the account has never had")
    await passwords.refuse_retired(account, password)
    new = await in_thread(keybox.successor, opened, password)
    admit = partial(account.backend.grant, new.slot, password)

    def begun() -> None:
        """After a crash, what the replica knows of the attempt cannot be read without a password."""
        status, problem = account.home.status(), Superseded(account.name, own=True).problem
        account.home.keep_status(replace(status, problems=list(dict.fromkeys([*status.problems, problem]))))

    await account.with_engine(
        lambda engine: founding.Founding(engine, new, rekey, anyway).run(admit, progress, begun)
    )
    with suppress(HashpostError):  # `finish` does it too, but only once there is a new replica.
        await in_thread(account.backend.evict, password)


def join(home: Home, backend: Backend, opened: keybox.Opened, options: Options, host: str) -> None:
    """Blocks. See that the replica in `home`, if there is one, is under the keys of `opened`."""
    copy, directory = home.copy(), home.directory
    if copy is None:
        old_keys = rejoining.keys_of_replica(directory, opened.retired)
    else:
        old_keys = next((keys for keys in opened.retired if keys.public == copy.known.public), None)
    if old_keys:
        rejoining.move_in(directory, old_keys)  # The rekey before may have been cut short here.
        if (directory / FILE).exists():
            start = partial(
                Engine,
                backend=backend,
                keys=opened.keys,
                options=options,
                name=socket.gethostname(),
                account=opened.name,
            )
            rejoining.build(directory, old_keys, opened.keys, start, time.time)
        home.begin_anew(opened, host)
    rejoining.move_in(directory, opened.keys)


def is_unfinished(account: Account) -> bool:
    return bool(account.retired and account.peek(lambda reader: reader.records(records.OPEN)))


async def finish(account: Account, opened: keybox.Opened, password: str) -> None:
    """Put the old passwords out of the store. Whichever device first has the new one does it."""
    await in_thread(account.backend.evict, password)
    await in_thread(account.backend.grant, opened.slot, password)
    await passwords.record(account, {opened.slot: opened.rows[opened.slot]})
    await account.with_engine(lambda engine: engine.leftovers.shut())
    await account.write(lambda writer: writer.put_record(records.OPEN, "", None))


async def was_password(account: Account, password: str) -> bool:
    """Of the keys that the last rekey replaced."""
    rekey = account.peek(lambda reader: records.of(reader, account.retired[-1])) if account.retired else None
    return bool(rekey and await in_thread(records.had_password, rekey, password))
