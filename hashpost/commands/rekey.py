"""`hashpost account rekey`."""

import click
import msgspec

from hashpost import console
from hashpost.control.operation import Call, operation
from hashpost.units import counted
from storage.backends.settings import BucketSettings, HostedSettings, StoreSettings
from storage.errors import HashpostError, Superseded


class Device(msgspec.Struct):
    id: str
    name: str


class Rekeyed(msgspec.Struct):
    name: str
    address: str
    recovery_code: str
    resumed: bool  # An earlier run had replaced the keys.
    to_reseal: int = 0
    change: list[str] = []  # The secrets that a thief has, and that Hashpost cannot change.
    devices: list[Device] = []  # Those that have yet to be given the new password.
    pending: list[str] = []  # What could not be done yet, and goes on at each login.
    done: list[str] = []  # What has been done about the old address.
    check_phrase: str = ""  # With which contacts confirm the new key.


def _credentials(store: StoreSettings) -> list[str]:
    if isinstance(store, BucketSettings):
        return [
            f"The access key {store.access_key_id} of bucket {store.bucket}. Until it is deleted, a thief can"
            " delete your mail. Put a new one in `store` in each device's settings."
        ]
    if isinstance(store, HostedSettings) and store.token:
        return [f"The registration token of {store.domain}, which its operator can replace."]
    return []


async def _is_unfinished(call: Call, user: str) -> bool:
    from storage.health import unfinished_rekey

    if not (known := call.node.accounts.find(user)):
        return False
    status = await call.node.accounts.status(known.name)
    return any(problem in status.problems for problem in unfinished_rekey(known.name))


@operation
async def rekey_account(call: Call, name: str, old: str, new: str, anyway: bool) -> Rekeyed:
    call.account_name = name
    try:
        with call.until_abandoned("Writing under the new keys") as progress:
            made = await call.node.accounts.rekey(name, old, new, anyway, progress)
    except HashpostError as error:
        if not isinstance(error, Superseded) and await _is_unfinished(call, name):
            raise HashpostError(
                f"{str(error).rstrip('.')}. The rekey has begun: to finish it, run it again with the same two"
                " passwords as at first"
            ) from None
        raise
    account = made.lease.account
    done = Rekeyed(
        account.name, str(call.node.delivery.address(account.public)), made.recovery_code, made.resumed
    )
    done.change = _credentials(call.node.settings.store)
    try:
        done.devices = [Device(one.id, one.name) for one in await account.devices() if not one.this]
        done.to_reseal = (await account.status()).to_reseal
        mail = await call.node.delivery.courier(account).succession.progress()
        done.done, done.check_phrase = mail.done, mail.check_phrase
        done.change += mail.logins
        done.pending += [f"{problem.text} {problem.remedy}" for problem in mail.pending]
    except HashpostError as error:  # This reply is the only copy of the recovery code.
        done.pending.append(str(error))
    finally:
        made.lease.release()
    return done


def _render(done: Rekeyed) -> str:
    name = done.name
    lines = [
        f"{name} {'had been given' if done.resumed else 'has'} new keys. No earlier password opens it.",
        f"Address:       {done.address}",
        f"Recovery code: {done.recovery_code}",
        "",
        "Write the code down now. It is shown only once, and nothing else can replace a lost password.",
    ]
    steps = [
        "Give your mail clients the new password.",
        f"Tell your contacts this check phrase, in person or by voice: {done.check_phrase}",
        "Look through your filters, contacts and providers: what a thief changed before now still stands.",
        "Back up to a new file.",
    ]
    if done.devices:
        named = ", ".join(f"{one.name} ({one.id})" for one in done.devices)
        steps.insert(
            1,
            f"Log in with it on your other devices: {named}. For one that is gone, run"
            f" `hashpost device forget {name} ID`.",
        )
    if done.to_reseal:
        steps.append(
            f"The store still has {counted(done.to_reseal, 'message')} under the old keys. They are"
            f" sealed again while the account is open, or at once by `hashpost sync {name}`."
        )
    sections = {"Done": done.done, "Change now": done.change, "Not done yet": done.pending, "Next": steps}
    for title, items in sections.items():
        lines += ["", f"{title}:", *(f"- {item}" for item in items)] if items else []
    return "\n".join(lines)


@click.command()
@click.argument("name")
@click.option(
    "--anyway",
    is_flag=True,
    help="Even if a device is too old, changes are missing, or somebody else has rekeyed the account.",
)
@console.options(password=True)
def rekey(name: str, anyway: bool) -> None:
    """Replace the keys, after a theft. Mail stays, and the address changes.

    With --password-stdin, give the current password on one line and a new one on the next. If it is
    interrupted, run it again with the same two.
    """
    old = console.password(name)
    done = rekey_account.run(name, old, console.secret("New password", confirm=True), anyway)
    console.report(done, _render(done))
