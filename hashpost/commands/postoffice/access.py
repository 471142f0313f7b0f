"""How the operator's commands reach the office: through its store, and so whether or not it serves."""

import os
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from hashpost import console
from hashpost.daemon.officestore import check_rights, store_file, user_name
from hashpost.settings.office import domain_of
from storage.backends.base import Store
from storage.backends.settings import open_store
from storage.errors import Invalid, NeedsRepair, NotFound


def domain() -> str:
    return domain_of(console.settings().post_office)


@contextmanager
def office_store(*, make: bool = False) -> Iterator[Store]:
    """Unless it is to `make` one, a missing store is an error: the settings may be the wrong ones."""
    settings = console.settings()
    check_rights(settings)
    if (file := store_file(settings)) and not file.exists():
        if not make:
            raise NotFound(f"the post office has no store at {file}; check data_dir, or start the office")
        _refuse_root(file)
    with closing(open_store(settings.post_office.store, settings.data_dir / "postoffice")) as store:
        try:
            yield store
        except NeedsRepair as error:  # Its own remedy is for an account's store.
            raise Invalid(
                f"{error.cause}; stop the post office, move that file and the two beside it away, "
                "and run `hashpost post-office restore FILE`"
            ) from None


def _refuse_root(file: Path) -> None:
    owner = next(folder for folder in file.parents if folder.exists()).stat().st_uid
    if os.geteuid() == 0 != owner:
        name = user_name(owner)
        raise Invalid(
            f"the post office could not open a store that root has made; run this as the user {name}"
        )


def day(seconds: int | None) -> str:
    return time.strftime("%Y-%m-%d", time.localtime(seconds)) if seconds else "-"
