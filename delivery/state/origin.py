"""How a message came, as far as its filing depends on that."""

import msgspec

RECEIVED = "received"  # The space that holds a token for each message that was filed.


class Origin(msgspec.Struct, frozen=True):
    """What the provider or the MTA that passed a message on knew of it. None of it is a verdict."""

    mailbox: str = ""  # The account's address there.
    junk: bool = False
    flags: frozenset[str] = frozenset()
    received: int | None = None
    zone: int = 0
    rcpt: str = ""  # The address that it came for by LMTP.
    again: bool = False  # Its sender has sent it before.


SEALED = Origin()  # It came in an envelope.
