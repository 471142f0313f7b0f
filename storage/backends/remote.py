"""What the stores across a network share: time-outs, retries, name checks and bounds on answers."""

import ipaddress
import random
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import TypeVar

from storage.backends.base import MAX_ROW
from storage.errors import Invalid, TooLarge, Unavailable

T = TypeVar("T")

# A login waits for one read before it falls back to the local key box, so reads give up early.
CONNECT_SECONDS = 4
READ_SECONDS = 6
WRITE_SECONDS = 60
BACKOFF_SECONDS = (0.1, 0.4, 1.6)  # Over 1 s in all: Google and Cloudflare take one write a second to a name.
BUSY_STATUSES = (408, 429, 500, 502, 503, 504, 520, 521, 522, 523, 524)  # From 520 on, Cloudflare's.
POLL_SECONDS = 50  # Of a long poll: under the minute after which many proxies close a quiet connection.

PARALLEL = 8  # Requests at once.
MAX_BLOB = 256 << 20
MAX_PAGES = 2000  # Of one listing.
MAX_NAME = 400

_SEGMENT = re.compile(r"(?!\.\.?$)[A-Za-z0-9_.:-]+")


class Transient(Unavailable):
    """A failure that an immediate second try may not meet: a dropped connection or an overloaded server."""


def retrying(attempt: Callable[[], T]) -> T:
    """Every store request may be repeated, so all are retried alike."""
    for pause in BACKOFF_SECONDS:
        try:
            return attempt()
        except Transient:
            time.sleep(pause * random.uniform(0.5, 1))
    return attempt()


def is_name(name: str, *, nested: bool = False) -> bool:
    segments = name.split("/") if nested else [name]
    return len(name) <= MAX_NAME and all(map(_SEGMENT.fullmatch, segments))


def checked(name: str, *, nested: bool = False) -> str:
    """`name`, once it is known that it cannot lead out of its space as part of a path."""
    if not is_name(name, nested=nested):
        raise Invalid("a name in a store holds only letters, digits and -_.:")
    return name


def check_rows(rows: Mapping[str, bytes]) -> None:
    for key, value in rows.items():
        checked(key)
        if len(value) > MAX_ROW:
            raise TooLarge(f"a row may hold at most {MAX_ROW} bytes")


def batches(items: Iterable[T], count: int) -> Iterator[list[T]]:
    source = iter(items)
    while batch := list(islice(source, count)):
        yield batch


def row_batches(rows: Mapping[str, bytes], count: int, size: int) -> Iterator[dict[str, bytes]]:
    """The rows in order, at most `count` and `size` bytes at a time."""
    batch: dict[str, bytes] = {}
    held = 0
    for key, value in rows.items():
        if batch and (len(batch) == count or held + len(value) > size):
            yield batch
            batch, held = {}, 0
        batch[key] = value
        held += len(value)
    if batch:
        yield batch


def one_line(text: object) -> str:
    """A server's own words, made safe for a terminal, a log and an IMAP reply."""
    return " ".join(re.sub(r"[^ -~]", " ", str(text)[:200]).split())


def is_loopback(host: str | None) -> bool:
    try:
        return ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return host == "localhost"
