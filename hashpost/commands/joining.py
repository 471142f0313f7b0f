"""`hashpost device invite` and `hashpost device join`."""

import sys
from typing import Any
from urllib.parse import urlsplit

import click
import msgspec

from hashpost import console
from hashpost.commands import configuring
from hashpost.commands.account import AccountSummary, describe, show_account
from hashpost.commands.configuring import ask, choose
from hashpost.commands.store import move_account
from hashpost.control.operation import Call, operation
from hashpost.settings import devicecode, writer
from storage.backends.remote import is_loopback
from storage.backends.settings import LocalSettings, StoreSettings
from storage.errors import Invalid, LoginFailed
from storage.threads import in_thread

_STORES = {
    "hosted": "A post office keeps the encrypted account. You need its domain, and perhaps a token.",
    "s3": "A bucket of your own, at Amazon or any service like it. You need its name and a key.",
    "garage": "A bucket in your own Garage cluster, which tells devices of changes at once.",
}


class Invited(msgspec.Struct):
    name: str
    code: str
    only_here: list[str]  # URLs in it that no other machine can reach.


class BeforeJoining(msgspec.Struct):
    """What joining must not upset."""

    is_local: bool
    shared: dict[str, Any]
    accounts: dict[str, str]  # Fingerprints, by name.


@operation
async def this_device(call: Call) -> BeforeJoining:
    settings, known = call.node.settings, call.node.accounts.known()
    accounts = {one.name: one.public.fingerprint for one in known}
    return BeforeJoining(isinstance(settings.store, LocalSettings), devicecode.shared(settings), accounts)


@operation
async def make_code(call: Call, name: str, password: str) -> Invited:
    account = await call.open(name, password)
    await account.flush()
    shared = devicecode.shared(call.node.settings)
    earlier = [keys.public.fingerprint for keys in account.retired]
    contents = devicecode.Contents(account.name, account.public.fingerprint, shared, earlier)
    urls = [*shared.get("peers", {}).values(), shared["store"].get("endpoint", "")]
    only_here = [url for url in urls if is_loopback(urlsplit(url).hostname or "")]
    return Invited(account.name, await in_thread(devicecode.sealed, contents, password), only_here)


@operation
async def enter(call: Call, name: str, password: str, fingerprint: str) -> AccountSummary:
    try:
        account = await call.open(name, password)
    except LoginFailed:
        raise LoginFailed(
            f"the password opens the code, but no longer the account; run `hashpost device invite {name}` for"
            " a new code, on a device that has the present password"
        ) from None
    if account.public.fingerprint != fingerprint:
        raise Invalid(f"the store now has another account under the name {name}; make a new code")
    await account.flush()
    return describe(call, account.name)


def _ask_for_store(kind: str, home: str) -> dict[str, Any]:
    if kind == "hosted":
        answers = {
            "domain": ask("The post office's domain", home),
            "token": ask("Its token, if it gave you one"),
        }
    else:
        answers = {"endpoint": ask("The service's URL" + (" (empty for Amazon)" if kind == "s3" else ""))}
        if kind == "garage":
            answers["k2v_endpoint"] = ask("The URL of its K2V API")
        answers |= {
            "region": ask("Region", "us-east-1" if kind == "s3" else "garage"),
            "bucket": ask("Bucket"),
            "access_key_id": ask("Access key id"),
            "secret_access_key": console.secret("Secret access key"),
        }
    return {"kind": kind} | {name: answer for name, answer in answers.items() if answer}


def _offer_move(account: str, device: BeforeJoining) -> str:
    """Returns the account's password, once all of this device's accounts are in a shared store."""
    why = "This account is kept on this machine alone. Devices need a store that all of them can reach."
    kind = "none"
    if sys.stdin.isatty() and not (console.secrets_on_stdin() or console.wants_json()):
        kind = choose(f"{why} Move it to one?", _STORES | {"none": "Leave it here for now."}, "none")
    elif not console.wants_json():
        click.echo(f"{why}\n{console.table((f'  {name}', text) for name, text in _STORES.items())}")
    if kind == "none":
        raise Invalid(
            "other devices cannot reach the local store; move to a hosted, s3 or garage one: run this on a "
            f"terminal to be led through it, or use `hashpost store move {account} FILE`"
        )
    setting = _ask_for_store(kind, device.shared.get("home", ""))
    try:
        store = msgspec.convert(setting, StoreSettings)
    except msgspec.ValidationError as error:
        raise Invalid(f"that store cannot be used: {error}") from None
    passwords = {name: console.password(name) for name in device.accounts}  # The setting is for all of them.
    for _ in range(2):  # The second time takes a moment, and brings what arrived during the first.
        moved = {name: move_account.run(name, password, store, {}) for name, password in passwords.items()}
    for name, one in moved.items():
        if one.recovery_code:
            click.echo(f"\nNew recovery code for {name}, in place of the old one: {one.recovery_code}")
    configuring.change({"store": setting})
    click.echo(
        f"Moved. The new store is set in {configuring.settings_file()}; the old one is left as it was.\n"
    )
    return passwords[account]


@click.command()
@click.argument("account")
@console.options(password=True)
def invite(account: str) -> None:
    """Make a code with which another device of yours joins this account.

    It holds the settings of the store and the post office, and is useless without the password.
    """
    device = this_device.run()
    password = _offer_move(show_account.run(account).name, device) if device.is_local else None
    invited = make_code.run(account, password or console.password(account))
    for url in invited.only_here:
        console.note(f"Only this machine can reach {url}; on another, change that setting after joining.")
    console.report(
        invited,
        f"On the other device, give this code to `hashpost setup` or to `hashpost device join`:\n\n"
        f"{invited.code}\n\nIt works only with the password that you have just given. Do not publish it.",
    )


def join_with(code: str, password: str) -> AccountSummary:
    contents, device = devicecode.opened(code, password), this_device.run()
    name, settings = contents.account, contents.settings
    elsewhere = (
        "join with a settings file of its own (--config FILE) that sets another data_dir and other ports"
    )
    if device.accounts.get(name, contents.fingerprint) not in (contents.fingerprint, *contents.earlier):
        raise Invalid(f"this device has a different account called {name}; to keep both, {elsewhere}")
    if device.accounts and _place(device.shared.get("store", {})) != _place(settings["store"]):
        if list(device.accounts) != [name]:  # Otherwise the account has moved, and this device follows.
            others = ", ".join(sorted(device.accounts.keys() - {name}))
            raise Invalid(f"this device keeps {others} in another store; {elsewhere}")
    elif device.accounts.keys() - {name}:  # What the other accounts go by stays as it is.
        own = writer.written(configuring.settings_file()) - {"peers"}
        settings = {key: value for key, value in settings.items() if key not in own}
    if "peers" in settings:
        settings["peers"] |= device.shared.get("peers", {})
    with configuring.trying(settings):
        return enter.run(name, password, contents.fingerprint)


def _place(store: dict[str, Any]) -> list[object]:
    """Where a store is, whichever key opens it."""
    return [store.get(key) for key in ("kind", "domain", "endpoint", "region", "bucket", "prefix")]


@click.command()
@click.argument("code", nargs=-1, required=True, metavar="CODE")
@console.options(password=True)
def join(code: tuple[str, ...]) -> None:
    """Write the settings that a code from `device invite` holds, and log in."""
    devicecode.unpacked("".join(code))
    path = configuring.settings_file()
    joined = join_with("".join(code), console.secret("The account's password"))
    console.report(
        joined,
        f"This device has joined {joined.name}, {joined.address}. Its settings are in {path}.\n"
        f"Next: hashpost client-config thunderbird|mutt|mbsync {joined.name}",
    )
