"""`hashpost post-office user …`."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click
import msgspec

from delivery.wire.addresses import bare_address
from hashpost import console
from hashpost.commands.postoffice.access import day, domain, office_store
from hashpost.commands.postoffice.mail import held_name
from hashpost.units import counted, format_size, parse_size
from storage.backends.base import Store
from storage.errors import Invalid, NotFound

if TYPE_CHECKING:
    from postoffice.operating.users import Register, User

_who = click.argument("who", metavar="USER")
_KEY_OR_ID = re.compile("[0-9a-f]{8,40}|[a-z2-7]{26}|hosted-.*")
_LEAST_BARE = (
    1 << 20
)  # A smaller number with no unit was not meant as bytes, and would have all mail refused.
_UNTOLD = (
    "The office cannot tell who sent the mail that waited, so those senders get no report,"
    " unless they expect receipts."
)


@contextmanager
def _found(who: str) -> Iterator[tuple[Register, str]]:
    from postoffice.operating.users import Register

    domain()
    with office_store() as store:
        register = Register(store, console.settings().post_office)
        yield register, _id_of(store, register, bare_address(who).lower())


def _id_of(store: Store, register: Register, who: str) -> str:
    from delivery.names.spelling import is_name
    from postoffice.roll import HOSTED_PREFIX
    from storage.names import space_of

    if who.startswith("hosted:"):
        try:
            return register.find(HOSTED_PREFIX + space_of(who.removeprefix("hosted:")))
        except NotFound:
            raise NotFound(f"this post office has no user {who}") from None
    if is_name(who):
        return register.find(held_name(store, who)[1])
    try:
        return register.find(who)
    except (Invalid, NotFound) as error:
        # A key or an id comes first, or somebody could register another user's as their name.
        if _KEY_OR_ID.fullmatch(who):
            raise
        try:
            holder = held_name(store, who)[1]
        except (Invalid, NotFound):
            raise error from None
        return register.find(holder)


def _label(one: User) -> str:
    return one.address or one.id


def _holds(one: User) -> str:
    size = format_size(one.size)
    return size if one.envelopes is None else f"{counted(one.envelopes, 'envelope')}, {size}"


def _limit(one: User) -> str:
    size = format_size(one.size_limit)
    return size if one.envelopes_limit is None else f"{counted(one.envelopes_limit, 'envelope')}, {size}"


def _beside(one: User) -> list[str]:
    return (
        [f"This key has been replaced. Its owner goes on as the user {one.successor}."]
        if one.successor
        else []
    )


def _quota(text: str) -> int:
    try:
        amount = parse_size(text)
    except ValueError as error:
        raise click.BadParameter(f"{error}.", param_hint="SIZE") from None
    if not 0 < amount < 1 << 60:
        raise click.BadParameter("must be from 1 byte to a million TiB.", param_hint="SIZE")
    if amount < _LEAST_BARE and text.strip()[-1].isdigit():
        raise click.BadParameter(f"needs a unit, as in {text.strip()}GiB.", param_hint="SIZE")
    return amount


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
    """Stop a user from collecting, and from sending to other domains. Mail for them is kept."""
    with _found(who) as (register, found):
        register.suspend(found)
        (one,) = register.describe([found])
    console.report(one, "\n".join([f"{_label(one)} is suspended.", *_beside(one)]))


@user.command()
@_who
@console.options()
def resume(who: str) -> None:
    """End a suspension, or let a removed user register again."""
    with _found(who) as (register, found):
        register.resume(found)
        (one,) = register.describe([found])
    console.report(
        one, f"{_label(one)} {'may register again' if one.state == 'unregistered' else f'is {one.state}'}."
    )


@user.command()
@_who
@click.option("--yes", is_flag=True, help="Do not ask. Without a terminal, a hosted account needs this.")
@console.options()
def remove(who: str, yes: bool) -> None:
    """Delete a user with all that they have here, and refuse their mail from now on."""
    with _found(who) as (register, found):
        (before,) = register.describe([found])
        lost = _holds(before) + (f", and {before.queued:,} queued for other offices" if before.queued else "")
        untold = [_UNTOLD] if before.envelopes else []
        if not yes and sys.stdin.isatty():
            for line in (*untold, *_beside(before)):
                console.note(line)
            click.confirm(f"Remove {_label(before)}, and delete {lost}?", abort=True, err=True)
        elif not yes and before.kind == "hosted":
            raise Invalid(
                "a hosted account may be its owner's only copy of their mail; add --yes to delete it"
            )
        register.remove(found)
        (after,) = register.describe([found])
    deleted = {"size": before.size, "envelopes": before.envelopes, "queued": before.queued}
    warnings = [*untold, *_beside(before)]
    console.report(
        msgspec.to_builtins(after) | {"deleted": deleted, "warnings": warnings},
        "\n".join([f"{_label(after)} is removed. Deleted: {lost}.", *warnings]),
    )


@user.command()
@_who
@click.argument("size", nargs=-1, metavar="[SIZE]")
@click.option("--envelopes", type=click.IntRange(1, 10**9), help="How many may wait in the drop box.")
@click.option("--default", "reset", is_flag=True, help="Go back to post_office.limits.")
@console.options()
def quota(who: str, size: tuple[str, ...], envelopes: int | None, reset: bool) -> None:
    """Show a user's quota, or set it to a SIZE such as 5GiB. Nothing is deleted to fit it."""
    amount = _quota(" ".join(size)) if size else None
    with _found(who) as (register, found):
        if amount or envelopes or reset:
            register.set_quota(found, amount, envelopes, reset=reset)
        (one,) = register.describe([found])
    console.report(one, f"{_label(one)} may hold {_limit(one)}, and holds {_holds(one)}.")
