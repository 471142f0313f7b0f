"""The loop that serves one client: read a command, carry it out, report changes, reply."""

import logging
import re
from typing import Any

from imapproxy import limits, updates, waiting
from imapproxy.commands.login import capabilities
from imapproxy.errors import Bad, Goodbye, reply_to
from imapproxy.state.session import Session
from imapproxy.table import COMMANDS, Command, When
from imapproxy.wire import replies
from imapproxy.wire.scanner import Scanner, head
from storage.threads import in_thread

log = logging.getLogger(__name__)

_HTTP = re.compile(rb"[^ ]+ [^ ]+ HTTP/[0-9.]+")
_LONG = 16 << 10


async def serve(session: Session) -> None:
    try:
        session.say(capabilities(session), "Hashpost ready")
        await _converse(session)
    except Goodbye as goodbye:
        session.say("", str(goodbye), kind="BYE")
    except Exception as error:
        _, code, text = reply_to(error)
        session.say(code, text, kind="BYE")
    finally:
        session.leave()
        session.connection.close()


async def _converse(session: Session) -> None:
    mistakes = 0
    while mistakes < limits.MAX_MISTAKES:
        while (line := session.incoming.begin()) is None:
            await (updates.push(session) if session.watch and session.stirred else session.connection.more())
        # A web page can make a browser post to this port, with commands in the body.
        if not session.logged_in and _HTTP.fullmatch(line):
            raise Goodbye("this is an IMAP port")
        mistakes = mistakes + 1 if await _answer(session, line) == "BAD" else 0
        await session.incoming.skip()
        await session.connection.drain()
        if session.ahead.is_due:
            session.ahead.read(session.account)
    raise Goodbye("too many invalid commands")


async def _answer(session: Session, line: bytes) -> str:
    session.tag, name, rest = head(line)
    session.holds_numbers, session.afterwards = True, None
    try:
        status, code, text = "OK", await _run(session, _allowed(session, name), rest), f"{name} completed"
    except Goodbye:
        raise
    except Exception as error:
        status, code, text = reply_to(error)
        if status == "NO" and (refused := COMMANDS[name].refused):
            refused(session, Scanner(rest))
    if session.logged_in and status != "BAD":
        await updates.report(session)
    log.debug("%s: %s", name if name in COMMANDS else "unknown command", status)
    session.send(replies.status(session.tag, status, code, text))
    if session.afterwards is not None:
        session.afterwards()
    return status


def _allowed(session: Session, name: str) -> Command[Any]:
    if (command := COMMANDS.get(name)) is None:
        raise Bad("unknown command" if name else "expected a tag and a command")
    if command.when is When.BEFORE_LOGIN and session.logged_in:
        raise Bad("already logged in")
    if command.when in (When.LOGGED_IN, When.SELECTED) and not session.logged_in:
        raise Bad("log in first")
    if command.when is When.SELECTED and not session.selected:
        raise Bad("select a mailbox first")
    return command


async def _run(session: Session, command: Command[Any], rest: bytes) -> str | None:
    text = rest if command.streams else await session.incoming.gather(rest)
    scanner = Scanner(text, session.utf8)
    arguments = command.parse(scanner) if len(text) <= _LONG else await in_thread(command.parse, scanner)
    if not command.streams:
        scanner.end()
    session.holds_numbers = command.holds_numbers
    if command.when in (When.LOGGED_IN, When.SELECTED):
        await waiting.for_stage(session, command.needs)
    if command.when is When.SELECTED:
        await session.refresh()
        if command.sees_arrivals:
            await updates.report_arrivals(session)
    return await command.run(session, arguments)
