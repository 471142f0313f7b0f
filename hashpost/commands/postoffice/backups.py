"""`hashpost post-office backup` and `restore`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click
import msgspec

from hashpost import console
from hashpost.commands.postoffice.access import day, domain, office_store
from hashpost.daemon.officestore import store_file
from hashpost.units import counted, format_size
from storage.errors import Invalid

if TYPE_CHECKING:
    from postoffice.operating.backup import Holdings

_file = click.argument("file", type=click.Path(dir_okay=False, path_type=Path))


def _described(held: Holdings) -> str:
    return (
        f"{counted(held.users, 'user')}, {counted(held.hosted, 'hosted account')}, "
        f"{counted(held.envelopes, 'waiting envelope')} and {held.queued:,} queued"
    )


def _not_the_store(file: Path) -> None:
    own = store_file(console.settings())
    if own and str(file.resolve()) in (f"{own.resolve()}{suffix}" for suffix in ("", "-wal", "-shm")):
        raise Invalid(f"{file} is the post office's own store")


@click.command()
@_file
@click.option("--force", is_flag=True, help="Replace FILE, once the new backup is whole.")
@console.options()
def backup(file: Path, force: bool) -> None:
    """Write all that the office holds into one file."""
    from postoffice.operating.backup import write

    own = domain()
    _not_the_store(file)
    if file.exists() and not (force and file.is_file()):
        raise Invalid(f"{file} exists; " + ("name a file" if force else "use --force to replace it"))
    if not file.parent.is_dir():
        raise Invalid(f"there is no folder {file.parent}")
    with office_store() as store:
        held = write(store, own, file.resolve())
    size = file.stat().st_size
    console.report(
        {"file": file, "size": size} | msgspec.to_builtins(held),
        f"Wrote {_described(held)} to {file} ({format_size(size)}).",
    )


@click.command()
@_file
@console.options()
def restore(file: Path) -> None:
    """Put back whatever a backup has and the office lacks. Nothing is deleted or replaced."""
    from postoffice.operating.backup import opened
    from postoffice.operating.restore import restore as put_back

    _not_the_store(file)
    with opened(file, domain()) as (source, manifest), office_store(make=True) as store:
        done = put_back(source, store)
    made = manifest.made if manifest else None
    lines = [f"Put back {_described(done.added)}" + (f", from {day(made)}." if made else ".")]
    if done.hosted_kept:
        lines.append(f"Left as they are: {counted(len(done.hosted_kept), 'hosted account')}.")
        lines.append(
            "To put one back as it was, losing what came since: `user remove`, `user resume`, restore."
        )
    lines += [
        f"{user} stays removed. To undo that, give it to"
        " `hashpost post-office user resume` and restore again."
        for user in done.still_removed
    ]
    console.report({"file": file, "made": made} | msgspec.to_builtins(done), "\n".join(lines))
