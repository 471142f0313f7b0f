"""Changing the secrets that open an account.

A new slot is written and read back, then the change goes into the log, and only then does the old slot go.
So a crash leaves at least one secret working, and a store that brings an old slot back gains nothing.
"""

from collections.abc import Mapping

from storage import keybox
from storage.account import Account, Writer
from storage.errors import Invalid
from storage.sync.audit import KEY_BOX, REVOKED, key_box_rows
from storage.threads import in_thread


async def record(account: Account, rows: Mapping[str, bytes]) -> None:
    def put(writer: Writer) -> None:
        for key, row in rows.items():
            writer.put_record(KEY_BOX, key, row)

    await account.write(put)
    await account.flush()


def revoked(account: Account) -> set[str]:
    return {
        key for key, row in account.peek(lambda reader: reader.records(KEY_BOX)).items() if row == REVOKED
    }


async def _slots(account: Account, kind: keybox.Kind) -> set[str]:
    stored = await in_thread(account.backend.list_rows, keybox.PARTITION)
    found = {*stored, *account.peek(key_box_rows)} - revoked(account)
    return {slot for slot in found if slot.startswith(f"{kind}:")}


async def _replace(
    account: Account, opened: keybox.Opened, new: Mapping[keybox.Kind, str], old: set[str]
) -> None:
    await account.flush()
    rows = dict([await in_thread(keybox.add_slot, account.backend, opened, *one) for one in new.items()])
    old = old - rows.keys()
    passwords = {slot: row for slot, row in rows.items() if slot.startswith("password:")}
    await in_thread(account.home.keep_rows, account.name, passwords, set())
    await record(account, rows | dict.fromkeys(old, REVOKED))
    if "password" in new:
        await in_thread(account.backend.sign_in, new["password"])
    await in_thread(account.home.keep_rows, account.name, {}, old)
    for slot in old:
        await in_thread(keybox.remove_slot, account.backend, slot)


async def change(account: Account, opened: keybox.Opened, password: str) -> None:
    await _replace(account, opened, {"password": password}, {opened.slot})


async def add(account: Account, opened: keybox.Opened, password: str) -> None:
    await _replace(account, opened, {"password": password}, set())


async def remove(account: Account, opened: keybox.Opened) -> None:
    await account.flush()
    if not await _slots(account, "password") - {opened.slot}:
        raise Invalid("that is the account's only password; add another first")
    await _replace(account, opened, {}, {opened.slot})


async def reset(account: Account, opened: keybox.Opened, password: str) -> str:
    """Replace every password, and the recovery code that was used. Returns the new code."""
    await account.flush()
    code = keybox.new_recovery_code()
    # The password first: if that fails half way, the old code still works.
    await _replace(account, opened, {"password": password}, await _slots(account, "password"))
    await _replace(account, opened, {"recovery": code}, {opened.slot})
    return code
