"""Changing the secrets that open an account.

A new slot is written and read back, then the change goes into the log, and only then does the old slot go.
So a crash leaves at least one secret working, and a store that brings an old slot back gains nothing.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress

from storage import keybox, oldslots
from storage.account import Account, Writer
from storage.errors import HashpostError, Invalid, Unavailable
from storage.sync import slots
from storage.threads import in_thread


class _Unfinished(Unavailable):
    """The change holds on this device, and reaches the store with the next sync."""


async def record(account: Account, rows: Mapping[str, bytes]) -> None:
    def put(writer: Writer) -> None:
        for key, row in rows.items():
            writer.put_record(slots.SPACE, key, row)

    await account.write(put)


def revoked(account: Account) -> set[str]:
    return set(account.peek(slots.revoked))


def _passwords(keys: Collection[str]) -> set[str]:
    return {key for key in keys if key.startswith("password:")}


async def _replace(
    account: Account, opened: keybox.Opened, new: Mapping[keybox.Kind, str], old: set[str]
) -> None:
    backend = account.backend
    await account.flush()
    rows = dict([await in_thread(keybox.add_slot, backend, opened, *one) for one in new.items()])
    old = old - rows.keys()
    leaving = await in_thread(backend.get_rows, keybox.PARTITION, old)
    await in_thread(account.home.keep_rows, account.name, {key: rows[key] for key in _passwords(rows)}, set())
    await record(account, rows | {slot: slots.revocation(leaving.get(slot, b"")) for slot in old})
    try:
        await account.flush()
        if "password" in new:
            await in_thread(backend.sign_in, new["password"])
        await in_thread(account.home.keep_rows, account.name, {}, old)
        for slot in old:
            await in_thread(keybox.remove_slot, backend, slot)
    except HashpostError as error:
        raise _Unfinished(f"the change is made here, and finishes with a later sync: {error}") from None
    await oldslots.purge(account)


async def change(account: Account, opened: keybox.Opened, password: str) -> None:
    await _replace(account, opened, {"password": password}, {opened.slot})


async def add(account: Account, opened: keybox.Opened, password: str) -> None:
    await _replace(account, opened, {"password": password}, set())


async def remove(account: Account, opened: keybox.Opened) -> None:
    await account.flush()
    # The store may also hold a slot from a creation that was cut short, which opens nothing.
    if not _passwords(account.peek(slots.rows)) - {opened.slot}:
        raise Invalid("that is the account's only password; add another first")
    await _replace(account, opened, {}, {opened.slot})


async def _all_slots(account: Account, kind: keybox.Kind) -> set[str]:
    await account.flush()
    stored = await in_thread(account.backend.list_rows, keybox.PARTITION)
    return {slot for slot in (*stored, *account.peek(slots.rows)) if slot.startswith(f"{kind}:")}


async def reset(account: Account, opened: keybox.Opened, password: str) -> str:
    """Replace every password, and the recovery code that was used. Returns the new code."""
    # The password first: if that fails half way, the old code still works.
    await _replace(account, opened, {"password": password}, await _all_slots(account, "password"))
    return await new_code(account, opened)


async def new_code(account: Account, opened: keybox.Opened) -> str:
    """Replace the recovery code."""
    code, old = keybox.new_recovery_code(), await _all_slots(account, "recovery")
    with suppress(_Unfinished):  # The old code is spent by then, so the user must get the new one.
        await _replace(account, opened, {"recovery": code}, old)
    return code
