"""What a script makes of one of the account's messages. The verdict is read by it, and never changed."""

import re
from collections.abc import Callable, Iterable, Mapping

import msgspec

from delivery import keywords
from delivery.sieve import interpreter
from delivery.sieve.checking import Script
from delivery.sieve.message import Message
from delivery.sieve.syntax import SieveError
from storage.account import Mailbox, Reader, Writer
from storage.mime.headers import FieldReader, unfold
from storage.mime.summary import Summary

_RESERVED = {keyword.lower() for keyword in keywords.ALL}
_VERDICT = ("hashpost-sender", interpreter.FLAGS)
_SIGNER = re.compile(rb"Hashpost-Sender: ([^\s;]++); from=")
_TRACE = FieldReader([b"return-path", b"x-original-to", b"delivered-to"])


class Decision(msgspec.Struct, frozen=True):
    copies: dict[str | None, list[str]]  # The flags to add, by folder. None is where the message is anyway.
    failure: str = ""


def unfiltered(failure: str = "") -> Decision:
    return Decision({None: []}, failure)


def marks_among(flags: Iterable[str]) -> list[str]:
    return [flag for flag in flags if flag.lower() in _RESERVED]


def special(boxes: Iterable[Mailbox], name: str) -> str:
    """The name of the folder that serves as Trash or Junk."""
    return min((box.name for box in boxes if f"\\{name}" in box.use.split()), default=name)


def message_of(summary: Summary, read: Callable[[int, int], bytes], own: str, recipient: str = "") -> Message:
    """Sealed mail's envelope is its signer and `own`. Other mail's is in its header, but for `recipient`."""
    if signer := _SIGNER.match(summary.header):
        return Message(summary, read, signer[1], own.encode())
    paths = {name: unfold(values[0]).strip(b" \t<>") for name, values in _TRACE(summary.header).items()}
    to = recipient.encode() or paths.get(b"x-original-to") or paths.get(b"delivered-to") or own.encode()
    return Message(summary, read, paths.get(b"return-path"), to)


def decide(
    script: Script, message: Message, boxes: Mapping[int, Mailbox], marks: list[str], forged: bool = False
) -> Decision:
    """`marks` are the keywords of the verdict."""
    try:
        copies = interpreter.run(script, message, {box.name: box.use for box in boxes.values()}, marks)
    except SieveError as error:
        return unfiltered(str(error))
    decision = Decision({})
    for copy in copies:
        # A rule that believes From: would otherwise put a forgery among a friend's real mail.
        fooled = forged and copy.tested.isdisjoint(_VERDICT)
        flags = [flag for flag in copy.flags if flag.lower() not in _RESERVED]
        decision.copies[None if fooled else copy.folder] = [] if fooled else flags
    return decision if copies else Decision({special(boxes.values(), "Trash"): []})


def targets(writer: Writer, decision: Decision, default: int) -> dict[int, list[str]]:
    """The flags for each mailbox. Those that are missing are made, as a client would make them."""
    return {default if name is None else made(writer, name): flags for name, flags in decision.copies.items()}


def made(writer: Writer, name: str) -> int:
    if (box := _named(writer, name)) is None:
        box = writer.create(name, f"\\{name}" if name in ("Trash", "Junk") else "")
        writer.subscribe(name, True)
    return box


def _named(reader: Reader, name: str) -> int | None:
    return next((box.id for box in reader.mailboxes().values() if box.name == name), None)
