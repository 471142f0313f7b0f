"""Mail servers' reports on carriers. They name the carrier, which the user has never seen."""

import email
import re
from email.message import Message

import msgspec
from msgspec.structs import replace

from delivery.invitations.bymail import LETTERS
from delivery.ordinary.carriers import format
from delivery.ordinary.carriers.sent import SENT, Sent
from delivery.state import submitted
from delivery.state.mailboxes import ROUTES
from delivery.state.reports import file_delay, file_report
from delivery.wire.errors import one_line
from delivery.wire.requests import Refusal
from storage.account import Account, Writer
from storage.mime.headers import fields

_READ = 256 << 10  # A report comes before the message that it quotes.
_DAEMON = re.compile(rb"\b(mailer-daemon|postmaster)\b", re.IGNORECASE)
_REPORT = re.compile(rb"multipart/report.*delivery-status", re.IGNORECASE)
_FIELD = re.compile(r"(?im)^(action|status|diagnostic-code):[ \t]*+(.*+(?:\n[ \t].*+)*+)")
_REPLY = re.compile(r"\b[45][0-9]{2}[ -][^\n]++")
_STATUS = re.compile(r"\b[45]\.[0-9]{1,3}\.[0-9]{1,3}\b")
_LATE = re.compile(r"delay|warning", re.IGNORECASE)
_RESPLIT_ABOVE = 100_000


class Bounce(msgspec.Struct, frozen=True):
    names: list[str]
    action: str  # As in RFC 3464, 2.3.3.
    refusal: Refusal


def is_from_a_server(header: bytes) -> bool:
    return any(
        (field.name == "content-type" and _REPORT.search(field.value[:1000]))
        or (field.name == "from" and _DAEMON.search(field.value))
        or field.name == "x-failed-recipients"
        for field in fields(header)
    )


def read(start: bytes) -> Bounce:
    """RFC 3464's fields if it has them, and otherwise the first SMTP reply in its text."""
    try:
        message = email.message_from_bytes(start[:_READ])
        texts = [_text(part) for part in message.walk() if not part.is_multipart()]
    except (RecursionError, ValueError, LookupError):
        message, texts = Message(), []
    whole = b"\n".join([start[:_READ], *texts])
    text = whole.decode(errors="replace").replace("\r", "")
    said = {name.lower(): " ".join(value.split()) for name, value in reversed(_FIELD.findall(text))}
    reply = _REPLY.search(b"\n".join(texts).decode(errors="replace"))
    subject = str(message.get("subject", ""))
    words = said.get("diagnostic-code", "").partition(";")[2].strip() or (
        reply[0].strip() if reply else subject
    )
    status = _STATUS.search(said.get("status", "")) or _STATUS.search(words)
    action = said.get("action", "delayed" if _LATE.search(subject) else "failed").lower().partition(" ")[0]
    refusal = Refusal(status[0] if status else "5.0.0", one_line(f"a mail server said: {words}"))
    return Bounce(format.names_in(whole), action, refusal)


def _text(part: Message) -> bytes:
    data = part.get_payload(decode=True)
    return data if isinstance(data, bytes) else b""


def act(writer: Writer, account: Account, name: str, bounce: Bounce) -> None:
    """Once for each envelope, however many of its parts come back."""
    sent = SENT.get(writer, name)
    if sent and sent.note and bounce.action == "delayed":
        file_delay(writer, account, sent.note, bounce.refusal.reason)
    if sent is None or bounce.action != "failed":
        return
    SENT.put(writer, name, Sent(sent.time))
    if letter := LETTERS.get(writer, sent.letter):
        LETTERS.put(writer, sent.letter, replace(letter, refusal=bounce.refusal.reason))
    if sent.note and not (bounce.refusal.status in format.TOO_LARGE and _split_again(writer, account, sent)):
        file_report(writer, account, sent.note, bounce.refusal)


def _split_again(writer: Writer, account: Account, sent: Sent) -> bool:
    """Nothing tells a sender the limit at the recipient's provider, but a bounce."""
    route = ROUTES.get(writer, sent.contact)
    if route is None or sent.note is None or sent.size < _RESPLIT_ABOVE:
        return False
    ROUTES.put(writer, sent.contact, replace(route, limit=min(sent.size // 4, route.limit or sent.size)))
    for entry in submitted.load_all(writer):
        for one in entry.waiting:
            if entry.message_id(one) == sent.note.id and one.attempt < submitted.MOST_ATTEMPTS:
                # A first attempt that has yet to be settled has not been marked for following up.
                again = one if one.left or one.attempt else replace(one, overdue="resend", paired=True)
                submitted.amend(writer, entry.id, {one: again.once_more(account.reactor.seconds())})
                return True
    return False
