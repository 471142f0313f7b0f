"""`hashpost post-office name` and `queue`."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING

import click

from hashpost import console
from hashpost.commands.postoffice.access import domain, office_store
from hashpost.units import format_duration, format_size
from storage.backends.base import Store
from storage.errors import NotFound

if TYPE_CHECKING:
    from delivery.names.spelling import Name


def held_name(store: Store, text: str, organisation: bool = False) -> tuple[Name, str]:
    """And the fingerprint of its holder."""
    from delivery.names import spelling
    from postoffice.operating import names

    wanted = spelling.organisation(text) if organisation else spelling.anywhere(text)
    holder = names.holder(store, wanted.hash) if wanted.server in ("", domain()) else None
    if holder is None:
        raise NotFound(f"{wanted} is not registered at this post office")
    return wanted, holder


@click.group()
def name() -> None:
    """Remove a name from this key server."""


@name.command()
@click.argument("text", metavar="NAME")
@click.option("--organisation", is_flag=True, help="NAME is an organisation, whose members all lose theirs.")
@console.options()
def remove(text: str, organisation: bool) -> None:
    """Take a name, such as john or john@acme, from its holder, who is told. It is then free."""
    from postoffice.operating import names

    with office_store() as store:
        removed, holder = held_name(store, text, organisation)
        names.remove(store, removed.hash)
    console.report(
        {"name": str(removed), "fingerprint": holder, "removed": True},
        f"{removed} is removed. It stood for the key {holder}.",
    )


@click.command()
@console.options()
def queue() -> None:
    """List the envelopes that wait to go to other offices, and why."""
    from postoffice.operating.queue import listed

    own = domain()
    with office_store() as store:
        found = listed(store, own)
    rows = [
        (
            one.sender,
            one.domain,
            format_size(one.size),
            format_duration(time.time() - one.since),
            one.trouble or "-",
        )
        for one in found
    ]
    heading = "FROM", "TO", "SIZE", "WAITING", "WHY"
    console.report(found, console.table([heading, *rows]) if rows else "Nothing waits for other offices.")
