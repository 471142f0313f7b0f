"""`hashpost import` and `hashpost export`."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path

import click
import msgspec

from delivery.ordinary.carriers.format import names_in
from delivery.ordinary.servers import Secret
from hashpost import consent, console
from hashpost.control.operation import Call, operation
from hashpost.transfer.exporting import Exported, export_mail
from hashpost.transfer.imap import Address, RemoteAccount
from hashpost.transfer.importing import Imported, import_mail
from hashpost.transfer.mail import Failure, Source
from hashpost.transfer.tally import Tally
from hashpost.transfer.target import Format, Target
from hashpost.transfer.tree import Tree
from hashpost.transfer.vouchers import Vouchers
from hashpost.units import counted
from storage import health, trust
from storage.account import Account
from storage.errors import Invalid, Unavailable
from storage.threads import in_thread


class Files(msgspec.Struct, tag=True):
    path: Path
    mboxo: bool


class Server(msgspec.Struct, tag=True):
    address: Address
    password: str
    ca_file: Path | None
    bearer: bool = False  # Whether `password` is an OAuth access token.
    fetched: bool = (
        False  # Whether it is a provider of the account, whose carriers are opened where they are.
    )


async def _open_current(call: Call, name: str, password: str) -> Account:
    account = await call.open(name, password)
    try:
        await account.receive()
    except Unavailable as error:
        call.note(f"Going by what this device knows of the account: {error}")
    return account


def _name_failure(call: Call, verb: str, failure: Failure) -> None:
    call.note(f"Could not {verb} {failure.origin}: {failure.reason}")


@operation
async def run_import(
    call: Call, name: str, password: str, origin: Files | Server, into: str, dry_run: bool = False
) -> Imported:
    return await import_from(call, await _open_current(call, name, password), origin, into, dry_run)


def _needless(tally: Tally, folder: str, received: int, size: int, message_id: str) -> bool:
    return bool(names_in(message_id.encode())) or tally.match_likeness(folder, received, size, message_id)


async def import_from(
    call: Call, account: Account, origin: Files | Server, into: str, dry_run: bool = False
) -> Imported:
    tally = await account.read(partial(Tally, by_likeness=isinstance(origin, Server)))
    source: Source
    with ExitStack() as stack:
        call.progress("Importing", 0)
        if isinstance(origin, Files):
            source = tree = await in_thread(Tree, origin.path, into, mboxo=origin.mboxo)
            stack.callback(tree.close)
        else:
            secret = Secret(origin.password, origin.bearer)
            source = server = await in_thread(
                RemoteAccount,
                origin.address,
                secret,
                origin.ca_file,
                into,
                partial(_needless, tally) if origin.fetched else tally.match_likeness,
                not dry_run,
            )
            stack.callback(server.close)
        progress, failed = partial(call.progress, "Importing"), partial(_name_failure, call, "import")
        result = await import_mail(account, source, tally, progress, failed, dry_run)
    for warning in result.warnings:
        call.note(warning)
    if dry_run:
        return result
    try:
        await account.sync(partial(call.progress, "Uploading"))
        result.uploaded = True
    except Unavailable as error:
        call.note(f"The mail is safe on this device, and `hashpost sync` will upload it: {error}")
    return result


@operation
async def run_export(call: Call, name: str, password: str, directory: Path, form: Format) -> Exported:
    account = await _open_current(call, name, password)
    target = await in_thread(Target, directory, form, Vouchers(account.keys).issue)
    progress, failed = partial(call.progress, "Exporting"), partial(_name_failure, call, "export")
    try:
        result = await export_mail(account, target, progress, failed)
        reached = (await account.status()).last_error is None
        result.omissions = await account.with_engine(
            partial(health.omissions, ask_the_store=reached), alone=False
        )
        return result
    except (Unavailable, OSError) as error:
        raise Unavailable(f"the export in {directory} is incomplete: {console.explain(error)}") from error


@click.command("import")
@click.argument("account")
@click.argument("path")
@click.option("--into", metavar="FOLDER", default="", help="Put everything in or below this folder.")
@click.option("--mboxo", is_flag=True, help='The mbox quotes only "From ", so leave ">>From " as it is.')
@click.option(
    "--ca-file",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Trust this certificate for the IMAP server.",
)
@click.option("--dry-run", is_flag=True, help="Print the folders and counts, and change nothing.")
@consent.options
@console.options(password=True)
def import_(
    account: str,
    path: str,
    into: str,
    mboxo: bool,
    ca_file: Path | None,
    dry_run: bool,
    choices: consent.Choices,
) -> None:
    """Copy mail into an account, with its folders, flags and dates.

    PATH is a Maildir, an mbox, a folder of messages, a mail program's own folder, an archive of these such
    as Gmail's Takeout, or another account as imaps://USER@HOST[:PORT][/FOLDER], whose password is asked
    for second.

    Run it again to resume: what is there already is passed over.
    """
    address = Address.parse(path) if path.lower().startswith(("imap://", "imaps://")) else None
    if address is None and not (path and Path(path).exists()):
        raise Invalid(f"cannot import {path}: it does not exist")
    authorities = b"\n".join(trust.authorities(ca_file)) if ca_file and address else b""
    client = consent.client_for(address.host, choices, authorities) if address else None
    password = console.password(account)
    origin: Files | Server = Files(Path(path), mboxo)
    if address and client:
        origin = Server(address, consent.obtain(client, choices, address.user).access, ca_file, bearer=True)
    elif address:
        origin = Server(address, console.secret(f"Password for {address.user} at {address.host}"), ca_file)
    result = run_import.run(account, password, origin, into, dry_run)
    verb = "Would import" if dry_run else "Imported"
    lines = [f"{verb} {counted(result.imported, 'message')}.", _folder_table(result.folders)]
    if result.skipped:
        lines.append(f"Passed over {result.skipped} that the account has, or that were deleted.")
    if result.ignored_files:
        lines.append(f"Ignored {counted(result.ignored_files, 'file')} with no mail.")
    console.report(result, "\n".join(filter(None, lines)))
    if result.failed:
        rest = "nothing was changed" if dry_run else "the rest is in"
        raise Invalid(f"{result.failed} could not be imported; {rest}")


@click.command()
@click.argument("account")
@click.argument("directory", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--format", "form", type=click.Choice(["maildir", "mbox"]), default="maildir", show_default=True
)
@console.options(password=True)
def export(account: str, directory: Path, form: Format) -> None:
    """Write all of an account's mail, unencrypted, to a new directory."""
    result = run_export.run(account, console.password(account), directory, form)
    heading = f"Exported {counted(result.exported, 'message')} to {directory}, unencrypted."
    console.report(result, f"{heading}\n{_folder_table(result.folders)}")
    if result.omissions:
        lacks = ", and ".join(result.omissions)
        raise Invalid(f"the export is incomplete: {lacks}; run `hashpost verify {account}`")
    if result.failed:
        raise Invalid(f"{result.failed} could not be exported; the rest is written")


def _folder_table(folders: dict[str, int]) -> str:
    return "\n".join(f"{count:>9}  {name}" for name, count in sorted(folders.items()))
