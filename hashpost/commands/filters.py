"""`hashpost filter`."""

from collections import Counter
from functools import partial
from pathlib import Path

import click
import msgspec

from delivery.filters import deciding, rerun, scripts
from delivery.sieve.checking import Script, checked
from hashpost import console
from hashpost.control.operation import Call, operation
from hashpost.settings.reader import read_text
from hashpost.units import counted
from storage.account import Account
from storage.errors import Invalid, NoSuchMailbox, TooLarge
from storage.limits import MAX_MESSAGE
from storage.mime.summary import summarise
from storage.threads import in_thread


class Shown(msgspec.Struct):
    script: str | None
    last_failure: str | None


class Copy(msgspec.Struct):
    folder: str
    flags: list[str]


class Filed(msgspec.Struct):
    uid: int | None  # None for a file.
    subject: str
    copies: list[Copy]
    failure: str | None


class Results(msgspec.Struct):
    folder: str
    examined: int = 0
    messages: list[Filed] = []  # Those that the script does something with, or fails on.

    def add(self, uid: int | None, subject: str, decision: deciding.Decision) -> None:
        self.examined += 1
        flags = {name or self.folder: flags for name, flags in decision.copies.items()}
        if uid is None or decision.failure or flags != {self.folder: []}:
            copies = [Copy(*copy) for copy in flags.items()]
            self.messages.append(Filed(uid, subject, copies, decision.failure or None))


async def _script(account: Account, text: str | None = None) -> Script:
    if text is None:
        if (saved := account.peek(scripts.saved)) is None:
            raise Invalid(f"there is no filter; set one with: hashpost filter set {account.name} FILE")
        text = saved.text
    return await in_thread(checked, text)


@operation
async def set_script(call: Call, name: str, password: str, text: str | None) -> list[str]:
    """Returns warnings."""
    account = await call.open(name, password)
    script = None if text is None else await _script(account, text)
    await account.write(lambda writer: scripts.save(writer, text))
    if script is None:
        return []
    warnings = await account.read(lambda reader: scripts.warnings(reader, script))
    if account.peek(lambda reader: reader.level()) < 2:
        warnings.append("one of this account's devices is too old to filter the mail that it collects")
    return warnings


@operation
async def show_script(call: Call, name: str, password: str) -> Shown:
    account = await call.open(name, password)
    saved, failure = account.peek(scripts.saved), account.peek(scripts.last_failure)
    return Shown(saved.text if saved else None, failure.text if failure else None)


@operation
async def on_folder(
    call: Call, name: str, password: str, folder: str, text: str | None, dry: bool
) -> Results:
    account = await call.open(name, password)
    script, own = await _script(account, text), str(call.node.delivery.address(account.public))
    if (box := account.mailbox(folder)) is None:
        raise NoSuchMailbox(f"there is no folder {folder}")
    results, run = Results(box.name), rerun.Rerun(box.id)
    async for decided in rerun.decisions(account, script, box.id, own):
        if not dry:
            await account.write(partial(run.apply, decided))
        for one in decided:
            results.add(one.uid, one.subject, one.decision)
        call.progress(box.name, results.examined, box.messages)
    return results


@operation
async def on_file(call: Call, name: str, password: str, path: Path, text: str | None) -> Results:
    account = await call.open(name, password)
    script, own = await _script(account, text), str(call.node.delivery.address(account.public))
    results, boxes = Results("INBOX"), dict(account.mailboxes)

    def decide() -> None:
        if path.stat().st_size > MAX_MESSAGE:
            raise TooLarge(f"a message has at most {MAX_MESSAGE >> 20} MiB")
        summary = summarise(data := path.read_bytes())
        message = deciding.message_of(summary, lambda start, end: data[start:end], own)
        results.add(None, rerun.subject_of(summary), deciding.decide(script, message, boxes, []))

    await in_thread(decide)
    return results


def _read_script(path: Path) -> str:
    """Checked here too, so that a slip is reported before the password is asked for."""
    text = read_text(path)
    try:
        checked(text)
    except Invalid as error:
        raise Invalid(f"{path}{':' if isinstance(error, TooLarge) else ','} {error}") from None
    return text


def _outcome(filed: Filed) -> str:
    if filed.failure:
        return f"stays, since the script fails at {filed.failure}"
    return ", ".join(
        copy.folder + (f" ({' '.join(copy.flags)})" if copy.flags else "") for copy in filed.copies
    )


@click.group("filter")
def filter_() -> None:
    """Sort arriving mail with a Sieve script."""


@filter_.command("set")
@click.argument("account")
@click.argument("file", type=click.Path(path_type=Path))
@console.options(password=True)
def set_(account: str, file: Path) -> None:
    """Check a script, and keep it in the account in place of any other."""
    text = _read_script(file)
    warnings = set_script.run(account, console.password(account), text)
    for warning in warnings:
        console.note(f"Warning: {warning}")
    console.report({"set": True, "warnings": warnings}, "The script now runs on each message that arrives.")


@filter_.command()
@click.argument("account")
@console.options(password=True)
def remove(account: str) -> None:
    """Stop filtering."""
    set_script.run(account, console.password(account), None)
    console.report({"set": False}, "Mail is no longer filtered.")


@filter_.command()
@click.argument("account")
@console.options(password=True)
def show(account: str) -> None:
    """Print the script."""
    shown = show_script.run(account, console.password(account))
    if shown.script is None:
        console.note(f"There is no filter. Set one with: hashpost filter set {account} FILE")
    if shown.last_failure:
        console.note(f"It last failed at {shown.last_failure}")
    console.report(shown, (shown.script or "").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n"))


@filter_.command()
@click.argument("account")
@click.argument("folder", required=False)
@click.option("--script", metavar="FILE", type=click.Path(path_type=Path), help="In place of the account's.")
@click.option(
    "--message",
    metavar="FILE",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="One message, in place of a folder.",
)
@console.options(password=True)
def test(account: str, folder: str | None, script: Path | None, message: Path | None) -> None:
    """Show what the script would do with a folder's mail, and change nothing.

    FOLDER is INBOX by default.
    """
    if folder and message:
        raise click.UsageError("FOLDER and --message cannot be used together.")
    text = _read_script(script) if script else None
    if message:
        results = on_file.run(account, console.password(account), message, text)
        console.report(results, _outcome(results.messages[0]))
        return
    results = on_folder.run(account, console.password(account), folder or "INBOX", text, True)
    rows = [(str(one.uid), one.subject[:50], _outcome(one)) for one in results.messages]
    left = f"{results.examined - len(rows)} of {counted(results.examined, 'message')} would be left as is."
    console.report(
        results, f"{console.table([('UID', 'SUBJECT', 'RESULT'), *rows])}\n{left}" if rows else left
    )


@filter_.command()
@click.argument("account")
@click.argument("folder", default="INBOX")
@console.options(password=True)
def run(account: str, folder: str) -> None:
    """Run the script on the mail that is in a folder already.

    FOLDER is INBOX by default.
    """
    results = on_folder.run(account, console.password(account), folder, None, False)
    counts = Counter(map(_outcome, results.messages))
    counts["left as is"] = results.examined - len(results.messages)
    console.report(results, console.table((str(count), outcome) for outcome, count in counts.items()))
