"""`hashpost undelete`."""

import time
from functools import partial

import click
import msgspec

from hashpost import console
from hashpost.control.operation import Call, operation
from hashpost.units import counted, format_duration, parse_duration
from storage.errors import Damaged, Unavailable


class Described(msgspec.Struct):
    """A message, as a person would know it again."""

    folder: str
    sender: str
    subject: str
    expunged: int | None = None

    def __str__(self) -> str:
        return f"{self.folder}: {self.subject or '(no subject known)'}" + f", from {self.sender}" * bool(
            self.sender
        )


class Undeleted(msgspec.Struct):
    restored: int
    messages: list[Described]
    folders: list[str]  # Those that had been deleted themselves.
    failed: list[Described]


def described(folder: str, header: bytes, expunged: int | None = None) -> Described:
    from email.parser import BytesHeaderParser

    from storage.mime.charsets import decode_words

    fields = dict(
        reversed(
            [(name.lower(), value) for name, value in BytesHeaderParser().parsebytes(header).raw_items()]
        )
    )
    texts = (
        decode_words(fields.get(name, "").encode("ascii", "surrogateescape")) for name in ("from", "subject")
    )
    sender, subject = (" ".join(text.split())[:200] for text in texts)
    return Described(folder, sender, subject, expunged)


@operation
async def undelete_mail(
    call: Call, name: str, password: str, seconds: float, folder: str | None, only_list: bool
) -> Undeleted:
    from storage.sync.undelete import undelete

    account = await call.open(name, password)
    try:
        await account.receive()
    except Unavailable as error:
        call.note(f"Going by what this device knows of the account: {error}")
    progress = partial(call.progress, "Undeleting")
    found = await account.with_engine(lambda engine: undelete(engine, seconds, folder, only_list, progress))
    done, failed = (
        [
            described(one.folder, one.header, one.time)
            for one in found.messages
            if (one.back or only_list) == wanted
        ]
        for wanted in (True, False)
    )
    return Undeleted(0 if only_list else len(done), done, found.folders, failed)


def _duration(context: click.Context, parameter: click.Parameter, text: str | None) -> float | None:
    try:
        return None if text is None else parse_duration(text)
    except ValueError as error:
        raise click.BadParameter(f"it {error}.") from None


@click.command()
@click.argument("account")
@click.option(
    "--since", metavar="TIME", callback=_duration, help="What was deleted this recently, such as 1h or 2d."
)
@click.option("--folder", metavar="NAME", help="Only what was in this folder, or below it.")
@click.option("--list", "only_list", is_flag=True, help="Show what would come back, and change nothing.")
@console.options(password=True)
def undelete(account: str, since: float | None, folder: str | None, only_list: bool) -> None:
    """Bring back expunged mail and deleted folders.

    Mail returns to its folder with its flags, whichever device expunged it. It can be brought back for as
    long as the `grace` setting says, which is 7 days by default.
    """
    if since is None and folder is None and not only_list:
        raise click.UsageError("Say what to bring back with --since or --folder, or look first with --list.")
    seconds = time.time() if since is None else since
    found = undelete_mail.run(account, console.password(account), seconds, folder, only_list)
    what = counted(len(found.messages), "message") + f" and {counted(len(found.folders), 'folder')}" * bool(
        found.folders
    )
    lines = [f"{'Can bring' if only_list else 'Brought'} back {what}."]
    lines += [f"Folder: {name}" for name in found.folders]
    if only_list:
        rows = [
            (f"{format_duration(time.time() - (one.expunged or 0))} ago", str(one)) for one in found.messages
        ]
        lines.append(console.table(rows))
    lines += [f"No copy is left of: {one}" for one in found.failed]
    console.report(found, "\n".join(filter(None, lines)))
    if found.failed:
        raise Damaged(f"the store has lost {counted(len(found.failed), 'message')}; a backup may have them")
