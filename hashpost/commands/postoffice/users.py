"""`hashpost post-office user …`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click
import msgspec

from hashpost import console
from hashpost.commands.postoffice.access import day, domain, office_store
from hashpost.commands.postoffice.mail import held_name
from hashpost.units import counted, format_size, parse_size
from storage.errors import Invalid

if TYPE_CHECKING:
    from postoffice.operating.users import Register, User

_who = click.argument("who", metavar="USER")


@contextmanager
def _found(who: str) -> Iterator[tuple[Register, str]]:
    from delivery.names.spelling import is_name
    from postoffice.operating.users import Register
    from postoffice.roll import HOSTED_PREFIX
    from storage.names import space_of

    domain()
    with office_store() as store:
        if who.startswith("hosted:"):
            who = HOSTED_PREFIX + space_of(who.removeprefix("hosted:"))
        elif is_name(who):
            who = held_name(store, who)[1]
        register = Register(store, console.settings().post_office)
        yield register, register.find(who)


def _label(one: User) -> str:
    return one.address or one.id


def _holds(one: User) -> str:
    size = format_size(one.size)
    return size if one.envelopes is None else f"{counted(one.envelopes, 'envelope')}, {size}"


def _limit(one: User) -> str:
    size = format_size(one.size_limit)
    return size if one.envelopes_limit is None else f"{counted(one.envelopes_limit, 'envelope')}, {size}"


@click.group()
def user() -> None:
    """List, suspend and remove users, and set their quotas.

    USER is a hash address, a name that is registered here, hosted:ACCOUNT, or the beginning of an id.
    """


@user.command("list")
@console.options()
def list_() -> None:
    """List the drop boxes and the hosted accounts."""
    from postoffice.operating.users import Register

    domain()
    with office_store() as store:
        register = Register(store, console.settings().post_office)
        found = sorted(register.describe(register.ids()), key=lambda one: (one.kind, _label(one)))
    rows = [(_label(one), one.state, _holds(one), day(one.last_seen)) for one in found]
    console.report(
        found, console.table([("USER", "STATE", "HOLDS", "LAST SEEN"), *rows]) if rows else "No users."
    )


@user.command()
@_who
@console.options()
def show(who: str) -> None:
    """Show all that the office knows of a user."""
    with _found(who) as (register, found):
        (one,) = register.describe([found])
    rows = {
        "Address": one.address,
        "Id": one.id,
        "State": one.state + (f" since {day(one.since)}" if one.since else ""),
        "Holds": _holds(one) + (f", the oldest from {day(one.oldest)}" if one.oldest else ""),
        "Quota": _limit(one),
        "Queued": one.queued and f"{counted(one.queued, 'envelope')} for other offices",
        "Last seen": one.last_seen and day(one.last_seen),
        "Moved to": one.moved_to,
        "Replaced by": one.successor,
    }
    console.report(one, console.table((name, str(value)) for name, value in rows.items() if value))


@user.command()
@_who
@console.options()
def suspend(who: str) -> None:
    """Stop a user from sending and collecting. Mail for them is kept."""
    with _found(who) as (register, found):
        register.suspend(found)
        (one,) = register.describe([found])
    console.report(one, f"{_label(one)} is suspended.")


@user.command()
@_who
@console.options()
def resume(who: str) -> None:
    """End a suspension, or let a removed user register again."""
    with _found(who) as (register, found):
        was_removed = register.describe([found])[0].state == "removed"
        register.resume(found)
        (one,) = register.describe([found])
    console.report(one, f"{_label(one)} {'may register again' if was_removed else 'is active'}.")


@user.command()
@_who
@click.option("--yes", is_flag=True, help="Do not ask. Without a terminal, a hosted account needs this.")
@console.options()
def remove(who: str, yes: bool) -> None:
    """Delete a user with all that they have here, and refuse their mail from now on."""
    with _found(who) as (register, found):
        (before,) = register.describe([found])
        lost = _holds(before) + (f", and {before.queued:,} queued for other offices" if before.queued else "")
        if not yes and sys.stdin.isatty():
            click.confirm(f"Remove {_label(before)}, and delete {lost}?", abort=True, err=True)
        elif not yes and before.kind == "hosted":
            raise Invalid(
                "a hosted account may be its owner's only copy of their mail; add --yes to delete it"
            )
        register.remove(found)
        (after,) = register.describe([found])
    deleted = {"size": before.size, "envelopes": before.envelopes, "queued": before.queued}
    console.report(
        msgspec.to_builtins(after) | {"deleted": deleted}, f"{_label(after)} is removed. Deleted: {lost}."
    )


@user.command()
@_who
@click.argument("size", required=False)
@click.option("--envelopes", type=click.IntRange(1, 10**9), help="How many may wait in the drop box.")
@click.option("--default", "reset", is_flag=True, help="Go back to post_office.limits.")
@console.options()
def quota(who: str, size: str | None, envelopes: int | None, reset: bool) -> None:
    """Show a user's quota, or set it to a SIZE such as 5GiB. Nothing is deleted to fit it."""
    try:
        amount = None if size is None else parse_size(size)
    except ValueError as error:
        raise click.BadParameter(f"{error}.", param_hint="SIZE") from None
    if amount is not None and not 0 < amount < 1 << 60:
        raise click.BadParameter("must be from 1 byte to a million TiB.", param_hint="SIZE")
    with _found(who) as (register, found):
        if amount or envelopes or reset:
            register.set_quota(found, amount, envelopes, reset=reset)
        (one,) = register.describe([found])
    console.report(one, f"{_label(one)} may hold {_limit(one)}, and holds {_holds(one)}.")
