"""What `hashpost status` shows of mail that is on its way."""

import msgspec

from storage.errors import Problem


class Waiting(msgspec.Struct, frozen=True):
    recipient: str  # Only the domain, while the account is locked.
    since: float
    error: str | None = None


class DeliveryStatus(msgspec.Struct, frozen=True):
    outbox: list[Waiting]
    problems: list[Problem]
    forwarded: list[Waiting] = []  # At the sender's own office, which has yet to pass it on.
