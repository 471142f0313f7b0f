"""From the greeting to the authenticated state, and LOGOUT."""

import logging
from functools import partial

from imapproxy import limits
from imapproxy.errors import Bad, Refused
from imapproxy.state.session import Session
from imapproxy.wire import login as wire
from storage.errors import LoginFailed
from storage.limits import MAX_MESSAGE

log = logging.getLogger(__name__)

# The whole list is given before login too, since some clients never ask again.
_CAPABILITIES = (
    "IMAP4rev1 IMAP4rev2 LITERAL+ SASL-IR ID ENABLE IDLE NAMESPACE UNSELECT UIDPLUS MOVE CHILDREN"
    " SPECIAL-USE CREATE-SPECIAL-USE LIST-EXTENDED LIST-STATUS STATUS=SIZE UTF8=ACCEPT CONDSTORE QRESYNC"
    " ESEARCH SEARCHRES WITHIN SORT SORT=DISPLAY ESORT THREAD=REFERENCES THREAD=ORDEREDSUBJECT CONTEXT=SEARCH"
    f" MULTIAPPEND CATENATE BINARY REPLACE APPENDLIMIT={MAX_MESSAGE} PREVIEW SAVEDATE OBJECTID NOTIFY"
    " QUOTA QUOTA=RES-STORAGE"
)
_ENABLED = {name.upper(): name for name in ("IMAP4rev2", "UTF8=ACCEPT", "CONDSTORE", "QRESYNC")}


def capabilities(session: Session) -> str:
    words = ["CAPABILITY", _CAPABILITIES]
    if not session.logged_in:
        if session.tls is not None and not session.connection.secure:
            words.append("STARTTLS")
        words.append("AUTH=PLAIN" if session.may_log_in else "LOGINDISABLED")
    return " ".join(words)


async def capability(session: Session, _: None) -> None:
    session.send(f"* {capabilities(session)}\r\n".encode())


async def identify(session: Session, _: None) -> None:
    session.send(b'* ID ("name" "Hashpost")\r\n')


async def starttls(session: Session, _: None) -> None:
    if session.connection.secure:
        raise Bad("TLS is already in use")
    if session.tls is None:
        raise Bad("this port offers no TLS")
    session.afterwards = partial(session.connection.start_tls, session.tls)


def _require_privacy(session: Session) -> None:
    if not session.may_log_in:
        raise Refused("PRIVACYREQUIRED", "use STARTTLS before sending a password")


async def login(session: Session, credentials: wire.Credentials) -> str:
    _require_privacy(session)
    try:
        session.enter(await session.accounts.login(credentials.user, credentials.password, early=True))
    except LoginFailed:
        log.info("an IMAP login from %s failed", session.connection.transport.getPeer().host)
        session.failed_logins += 1
        if session.failed_logins >= limits.MAX_FAILED_LOGINS:
            session.connection.end("too many failed logins")
        raise
    if session.ready and session.account.readiness.is_whole:
        await session.ready(session.account)
    return capabilities(session)


async def authenticate(session: Session, command: wire.Authenticate) -> str:
    if command.mechanism != "PLAIN":
        raise Refused("CANNOT", "the only mechanism is PLAIN")
    _require_privacy(session)
    return await login(session, wire.plain(command.initial or await session.incoming.answer(b"")))


async def enable(session: Session, names: list[str]) -> None:
    """RFC 5161."""
    new = [name for name in _ENABLED if name in names and name not in session.enabled]
    if session.selected and "IMAP4REV2" in new:
        raise Bad("enable IMAP4rev2 before selecting a mailbox")
    if "CONDSTORE" in new or "QRESYNC" in new:
        session.use_condstore()
    session.enabled.update(new)
    session.send(" ".join(["* ENABLED", *(_ENABLED[name] for name in new)]).encode() + b"\r\n")


async def logout(session: Session, _: None) -> None:
    session.leave()
    session.say("", "Logging out", kind="BYE")
    session.afterwards = session.connection.close
