"""What `status` says of an open account, and what a copy of its mail would lack."""

from storage.errors import Problem
from storage.home import Status
from storage.replica import lineage, places
from storage.replica.reader import Reader
from storage.replica.uidindex import WAITING
from storage.sync import collect, devices
from storage.sync.engine import Engine

BACKUPS = "backups"  # The space of the record that says when the last one was made.
_AWAY = 3 * 86400  # An open device renews its record daily.


def addressed(problem: Problem, name: str) -> Problem:
    return Problem(*(text.replace(" ACCOUNT`", f" {name}`") for text in (problem.text, problem.remedy)))


def figures(reader: Reader, name: str, now: float) -> Status:
    """The part of the status that the replica has."""
    known, backup = devices.active(reader), reader.record(BACKUPS, "last")
    return Status(
        waiting_messages=len(places.unsent(reader.db)),
        waiting_operations=lineage.backlog(reader),
        cache_bytes=places.cached_bytes(reader.db),
        uncached_messages=places.count_uncached(reader.db),
        last_backup=float(backup) if backup else None,
        problems=[
            Problem(
                f"Expunged mail stays in the store until device {key} has synced.",
                f"Log in there. If it is gone for good, run `hashpost device forget {name} {key}`.",
            )
            for key in collect.awaited(reader)
            if known[key].active < now - _AWAY
        ],
    )


def omissions(engine: Engine, ask_the_store: bool) -> list[str]:
    """Signs that the folders here do not show all of the account's mail."""
    with engine.replica.reading() as reader:
        hidden, partial = reader.mailbox(WAITING).messages, reader.meta(lineage.PARTIAL)
    unknown = engine.adoption.count_unknown() if ask_the_store else 0
    signs = {
        "some of the account's changes cannot be read from the store": engine.findings.lacks,
        "this device's copy was damaged, and has not been filled from the store again": partial,
        f"{hidden} of its messages cannot be read": hidden,
        f"the store has {unknown} more that no folder is known to hold": unknown,
    }
    return [sign for sign, holds in signs.items() if holds]
