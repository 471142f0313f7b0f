"""What a rendezvous server is asked. A channel is named by the key that signs its commands."""

from typing import Annotated, Literal

import msgspec

from delivery.wire.statements import Statement

DAYS = "/v1/rendezvous/days"
COMMAND = "/v1/rendezvous/command"

DAY = 86400
LIFETIME = DAY
REMEMBERED_DAYS = (
    3  # Today and yesterday can have live channels; the day before tells "expired" from "wrong".
)
MAX_MESSAGES = 3
MAX_MESSAGE = 2048
MAX_LONG_MESSAGE = MAX_MESSAGES * MAX_MESSAGE  # By mail, or in a channel of its own.
MAX_REQUEST = 4096
MAX_WAIT = 50

DayNumber = Annotated[int, msgspec.Meta(ge=0, lt=10**6)]  # Days since 1970, UTC.


class Day(msgspec.Struct, frozen=True):
    number: DayNumber
    value: Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]


class Days(msgspec.Struct, frozen=True):
    """Today first. A day on which nobody asked has no value, and is left out."""

    days: Annotated[list[Day], msgspec.Meta(min_length=1, max_length=REMEMBERED_DAYS)]


class Command(Statement, frozen=True):
    WHAT = "channel command"

    action: Literal["read", "append", "destroy"]
    server: str
    day: DayNumber
    number: int = 0  # append: the message's number, from 1. read: how many the reader has already.
    message: Annotated[bytes, msgspec.Meta(max_length=MAX_MESSAGE)] = b""
    wait: Annotated[float, msgspec.Meta(ge=0, le=MAX_WAIT)] = 0


class MailCommand(Command, frozen=True):
    message: Annotated[bytes, msgspec.Meta(max_length=MAX_LONG_MESSAGE)] = b""


class Request(msgspec.Struct, frozen=True):
    command: bytes


class Channel(msgspec.Struct, frozen=True):
    state: Literal["unknown", "open", "destroyed", "expired"]
    messages: Annotated[list[bytes], msgspec.Meta(max_length=MAX_MESSAGES)] = []


class Posting(msgspec.Struct, frozen=True, tag=True):
    """One message of a channel that runs through two mailboxes."""

    salt: Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
    command: Annotated[bytes, msgspec.Meta(max_length=MAX_REQUEST + MAX_LONG_MESSAGE)]  # A `MailCommand`.
