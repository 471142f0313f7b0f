"""`hashpost account`: the key box's operations."""

import click
import msgspec

from hashpost import console
from hashpost.commands.rekey import rekey
from hashpost.control.operation import Call, operation
from storage.errors import HashpostError
from storage.names import checked


class AccountSummary(msgspec.Struct):
    name: str
    address: str
    identity_key: str
    open: bool


class Recovery(msgspec.Struct):
    name: str
    address: str
    recovery_code: str

    def advice(self) -> str:
        return (
            f"Recovery code: {self.recovery_code}\n\n"
            "Write the code down now. It is shown only once, and nothing else can replace a lost password."
        )


def describe(call: Call, name: str) -> AccountSummary:
    known = call.known(name)
    return AccountSummary(
        known.name,
        str(call.node.delivery.address(known.public)),
        known.public.identity.hex(),
        any(opened.name == known.name for opened in call.node.accounts.opened()),
    )


def _warn_of_old_slots(call: Call, name: str) -> None:
    for problem in call.node.accounts.old_slots(name):
        call.note(f"{problem.text} {problem.remedy}")


@operation
async def create_account(call: Call, name: str, password: str) -> Recovery:
    created = await call.node.accounts.create(name, password)
    try:
        await call.node.delivery.publish(await call.open(created.name, password))
    except HashpostError as error:
        # The account exists by now, and this reply is the only copy of its recovery code.
        call.note(f"Others cannot write to this address yet ({error}). Each login tries again.")
    return Recovery(created.name, describe(call, created.name).address, created.recovery_code)


@operation
async def list_accounts(call: Call) -> list[AccountSummary]:
    return [describe(call, known.name) for known in call.node.accounts.known()]


@operation
async def show_account(call: Call, name: str) -> AccountSummary:
    return describe(call, name)


@operation
async def log_in(call: Call, name: str, password: str) -> AccountSummary:
    return describe(call, (await call.open(name, password)).name)


@operation
async def change_password(call: Call, name: str, old: str, new: str) -> None:
    for warning in await call.node.accounts.change_password(name, old, new):
        call.note(warning)
    _warn_of_old_slots(call, name)


@operation
async def add_password(call: Call, name: str, old: str, new: str) -> None:
    await call.node.accounts.add_password(name, old, new)


@operation
async def remove_password(call: Call, name: str, password: str) -> None:
    for warning in await call.node.accounts.remove_password(name, password):
        call.note(warning)
    _warn_of_old_slots(call, name)


@operation
async def recover_account(call: Call, name: str, code: str, new: str) -> Recovery:
    code = await call.node.accounts.recover(name, code, new)
    _warn_of_old_slots(call, name)
    described = describe(call, name)
    return Recovery(described.name, described.address, code)


@operation
async def replace_code(call: Call, name: str, password: str) -> Recovery:
    code = await call.node.accounts.new_recovery_code(name, password)
    _warn_of_old_slots(call, name)
    described = describe(call, name)
    return Recovery(described.name, described.address, code)


@click.group()
def account() -> None:
    """Create accounts and look after their passwords."""


account.add_command(rekey)


@account.command()
@click.argument("name")
@console.options(password=True)
def create(name: str) -> None:
    """Make an account, and show its address and recovery code."""
    created = create_account.run(checked(name), console.secret(f"New password for {name}", confirm=True))
    console.report(
        created,
        f"Address:       {created.address}\n{created.advice()}\n"
        f"Next: hashpost client-config thunderbird|mutt|mbsync {created.name}",
    )


@account.command("list")
@console.options()
def list_() -> None:
    """List the accounts that this device knows."""
    accounts = list_accounts.run()
    rows = [(each.name, each.address, "open" if each.open else "locked") for each in accounts]
    console.report(accounts, console.table(rows) or "No account yet. Make one: hashpost account create NAME")


@account.command()
@click.argument("name")
@console.options(password=True)
def show(name: str) -> None:
    """Show an account's address and key.

    No password is needed. Given one, this also finds an account that another device made in the store.
    """
    shown = log_in.run(name, console.password(name)) if console.secrets_on_stdin() else show_account.run(name)
    rows = [
        ("Name:", shown.name),
        ("Address:", shown.address),
        ("Identity key:", shown.identity_key),
        ("State:", "open" if shown.open else "locked"),
    ]
    console.report(shown, console.table(rows))


@account.command()
@click.argument("name")
@click.option("--add", is_flag=True, help="Add a further password, and keep the one given.")
@click.option("--remove", is_flag=True, help="Remove the password given, unless it is the last.")
@console.options(password=True)
def passwd(name: str, add: bool, remove: bool) -> None:
    """Change, add or remove a password.

    With --password-stdin, give the current password on one line and the new one on the next.
    """
    if add and remove:
        raise click.UsageError("--add and --remove cannot be used together.")
    if remove:
        remove_password.run(name, console.secret("Password to remove"))
    else:
        old = console.password(name)
        (add_password if add else change_password).run(
            name, old, console.secret("New password", confirm=True)
        )
    outcome = "removed" if remove else "added" if add else "changed"
    console.report({"name": name, "password": outcome}, f"Password {outcome}.")


@account.command()
@click.argument("name")
@console.options(password=True)
def recover(name: str) -> None:
    """Replace a lost password, using the recovery code.

    With --password-stdin, give the code on one line and the new password on the next.
    """
    code = console.secret("Recovery code")
    recovered = recover_account.run(name, code, console.secret("New password", confirm=True))
    console.report(recovered, f"The password is set, and the old code is spent.\n{recovered.advice()}")


@account.command("new-code")
@click.argument("name")
@console.options(password=True)
def new_code(name: str) -> None:
    """Replace a recovery code that is lost or has been seen."""
    replaced = replace_code.run(name, console.password(name))
    console.report(replaced, f"The old code no longer works.\n{replaced.advice()}")
