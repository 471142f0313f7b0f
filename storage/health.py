"""What `status` says of an open account, and what a copy of its mail would lack."""

from storage.errors import Problem, Superseded
from storage.home import Status
from storage.rekey import records, resealing
from storage.replica import lineage, places
from storage.replica.reader import Reader
from storage.replica.uidindex import WAITING
from storage.sync import collect, devices, endings, slots
from storage.sync.engine import Engine

BACKUPS = "backups"  # The space of the record that says when the last one was made.
_AWAY = 3 * 86400  # An open device renews its record daily.


def addressed(problem: Problem, name: str) -> Problem:
    return Problem(*(text.replace(" ACCOUNT`", f" {name}`") for text in (problem.text, problem.remedy)))


def unfinished_rekey(name: str) -> tuple[Problem, Problem]:
    """Before this device has the new keys, and after."""
    return Superseded(name, own=True).problem, Problem(
        "A rekey has not finished, so the account has no recovery code.",
        f"Run `hashpost account rekey {name}` again, with the same two passwords.",
    )


def _of_rekeys(reader: Reader, name: str) -> list[Problem]:
    begun, without_code = unfinished_rekey(name)
    if ended := reader.meta(endings.ENDED):
        return [Superseded(name, own=ended == endings.HERE).problem]
    if reader.meta(endings.ATTEMPT):
        return [begun]
    if reader.records(records.SPACE) and not any(key.startswith("recovery:") for key in slots.rows(reader)):
        return [without_code]
    if (refusal := reader.meta(resealing.STALLED)) and resealing.messages_left(reader):
        return [
            Problem(
                f"Mail from before the rekey cannot be sealed again: {refusal}",
                f"The store needs room for some of it twice. Once it has that, run `hashpost sync {name}`.",
            )
        ]
    return []


def figures(reader: Reader, name: str, now: float) -> Status:
    """The part of the status that the replica has."""
    known, backup = devices.active(reader), reader.record(BACKUPS, "last")
    return Status(
        waiting_messages=len(places.unsent(reader.db)),
        waiting_operations=lineage.backlog(reader),
        cache_bytes=places.cached_bytes(reader.db),
        uncached_messages=places.count_uncached(reader.db),
        last_backup=float(backup) if backup else None,
        to_reseal=resealing.messages_left(reader) if reader.records(records.SPACE) else 0,
        problems=_of_rekeys(reader, name)
        + [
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
