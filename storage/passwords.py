"""Changing the secrets that open an account.

A new slot is written and read back, then the change goes into the log, and only then does the old slot go.
So a crash leaves at least one secret working, and a store that brings an old slot back gains nothing.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress

from storage import keybox, oldslots
from storage.account import Account, Writer
from storage.errors import HashpostError, Invalid, Unavailable
from storage.rekey import records
from storage.sync import slots
from storage.threads import in_thread


class _Unfinished(Unavailable):
    """The change holds on this device, and reaches the store with the next sync."""


async def record(account: Account, rows: Mapping[str, bytes]) -> None:
    def put(writer: Writer) -> None:
        for key, row in rows.items():
            writer.put_record(slots.SPACE, key, row)
            made = None if slots.is_revocation(row) else account.backend.granted(key)
            if made or writer.record(slots.LOGINS, key):
                writer.put_record(slots.LOGINS, key, made)

    await account.write(put)


def revoked(account: Account) -> set[str]:
    return set(account.peek(slots.revoked))


async def refuse_retired(account: Account, password: str) -> None:
    for rekey in account.peek(lambda reader: records.all_of(reader, account.retired)).values():
        if await in_thread(records.had_password, rekey, password):
            raise Invalid("that password opened keys which a rekey has replaced, so a thief may know it")


def _passwords(keys: Collection[str]) -> set[str]:
    return {key for key in keys if key.startswith("password:")}


async def _replace(
    account: Account, opened: keybox.Opened, new: Mapping[keybox.Kind, str], old: set[str]
) -> list[str]:
    """Returns warnings."""
    backend = account.backend
    await account.flush()
    if "password" in new:
        await refuse_retired(account, new["password"])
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
        own = min(_passwords(rows), default=opened.slot)
        warnings = await _end_other_logins(account, own) if _passwords(old) else []
        for slot in old:
            await in_thread(keybox.remove_slot, backend, slot)
    except HashpostError as error:
        text = f"the change is made here, and finishes with a later sync: {error}"
        is_hosted = account.peek(lambda reader: bool(reader.records(slots.LOGINS)))
        if is_hosted and _passwords(old):
            text += ". If the old password was stolen, then change yours once more, to end a thief's logins"
        raise _Unfinished(text) from None
    await oldslots.purge(account)
    return warnings


async def _end_other_logins(account: Account, own: str) -> list[str]:
    """Somebody who had a login at the post office may have granted themselves another."""
    backend, name = account.backend, account.name
    current, made = account.peek(lambda reader: (slots.rows(reader), reader.records(slots.LOGINS)))
    logins = {slot: made.get(slot) for slot in current if ":" in slot}
    # `store move` makes a code of which the log knows nothing.
    stored = await in_thread(backend.list_rows, keybox.PARTITION)
    spare = [slot for slot in stored if slot.startswith("recovery:") and slot not in logins]
    ended = await in_thread(backend.keep_logins, own, logins, spare)
    if ended is None:
        return [
            "The post office is too old to end logins that somebody else may have added. If the old password"
            f" was stolen, run `hashpost account recover {name}`, which ends them all."
        ]
    remedies = {
        "recovery": "The recovery code does not sign in at the post office."
        f" Run `hashpost account new-code {name}`.",
        "password": "Another password does not sign in at the post office."
        f" Run `hashpost account passwd {name} --add` for it.",
    }
    return [remedy for kind, remedy in remedies.items() if any(slot.startswith(kind) for slot in ended)]


async def change(account: Account, opened: keybox.Opened, password: str) -> list[str]:
    return await _replace(account, opened, {"password": password}, {opened.slot})


async def add(account: Account, opened: keybox.Opened, password: str) -> None:
    await _replace(account, opened, {"password": password}, set())


async def remove(account: Account, opened: keybox.Opened) -> list[str]:
    await account.flush()
    # The store may also hold a slot from a creation that was cut short, which opens nothing.
    if not _passwords(account.peek(slots.rows)) - {opened.slot}:
        raise Invalid("that is the account's only password; add another first")
    return await _replace(account, opened, {}, {opened.slot})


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
