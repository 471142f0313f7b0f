"""Errors as HTTP replies, and back."""

import msgspec

from storage import errors
from storage.errors import HashpostError, Invalid, Unavailable

MAX_TEXT = 300


class Forbidden(Invalid):
    """The caller is known, or need not be, and may not do this."""


class Throttled(Unavailable):
    """A rate limit was reached."""


class Suspended(Throttled):
    """By the operator. Every release takes this kind as a reason to keep its mail and try again."""


class Removed(Forbidden):
    """By the operator, who alone can let this key register again."""


class StoreRemoved(Throttled):
    """A hosted account. As with a store that is down, its devices go on opening what they hold."""


class OverQuota(Unavailable):
    """There is no room until the owner makes some."""


class Unreachable(Unavailable):
    """No office answered."""


class WrongTime(Unavailable):
    """A signed request is too old, or from the future."""

    def __init__(self, text: str, now: float = 0) -> None:
        super().__init__(text)
        self.now = now


class ErrorReply(msgspec.Struct, frozen=True, omit_defaults=True):
    error: str
    text: str
    now: float = 0
    standing: str = ""  # What the operator has decided about the caller.


_STANDINGS: dict[type[HashpostError], str] = {
    Suspended: "suspended",
    Removed: "removed",
    StoreRemoved: "removed",
}

# A subclass stands before its base.
_KINDS: tuple[tuple[type[HashpostError], str, int], ...] = (
    (WrongTime, "wrong-time", 401),
    (errors.LoginFailed, "login-failed", 401),
    (Forbidden, "forbidden", 403),
    (errors.NotFound, "not-found", 404),
    (errors.AlreadyExists, "already-exists", 409),
    (errors.TooLarge, "too-large", 413),
    (Invalid, "invalid", 400),
    (errors.NewerFormat, "invalid", 400),
    (Throttled, "throttled", 429),
    (OverQuota, "over-quota", 507),
)


def reply_to(error: Exception) -> tuple[int, bytes]:
    for kind, name, status in _KINDS:
        if isinstance(error, kind):
            now = error.now if isinstance(error, WrongTime) else 0
            reply = ErrorReply(name, str(error), now, _STANDINGS.get(type(error), ""))
            return status, msgspec.json.encode(reply)
    # The text of any other error describes the office's own disks and stores.
    text = str(error) if isinstance(error, Unreachable) else "the post office cannot do this now"
    return 503, msgspec.json.encode(ErrorReply("unavailable", text))


def error_from(domain: str, status: int, body: bytes) -> HashpostError:
    """Only an office's own refusal is final. What a proxy or a web server says in its place never is."""
    try:
        reply = msgspec.json.decode(body, type=ErrorReply)
    except (ValueError, RecursionError):
        redirect = ", a redirect, which is never followed" if 300 <= status < 400 else ""
        return Unreachable(f"{domain} answered with HTTP status {status}{redirect}")
    text = f"{domain} says: {one_line(reply.text)}"
    kind = next((kind for kind, name, _ in _KINDS if name == reply.error), Unavailable)
    for narrower, standing in _STANDINGS.items():
        if standing == reply.standing and narrower.__base__ is kind:
            kind = narrower
    return WrongTime(text, reply.now) if kind is WrongTime else kind(text)


def one_line(text: str) -> str:
    """Another party's words, made safe for a reply, a header field or a terminal."""
    return "".join(char if char.isprintable() else " " for char in text[:MAX_TEXT])
