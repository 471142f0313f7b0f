"""Where a post office's local store is, and whose."""

import os
import pwd
import shlex
from pathlib import Path

from hashpost.settings import Settings
from storage.backends.settings import LocalSettings
from storage.errors import Invalid


def store_file(settings: Settings) -> Path | None:
    store = settings.post_office.store
    if not isinstance(store, LocalSettings):
        return None
    return store.path or settings.data_dir / "postoffice" / "store.sqlite"


def user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


def check_rights(settings: Settings) -> None:
    """Root may have tried the office out, and left its own files in the folder of the office's user."""
    own = os.geteuid()
    for path in filter(None, (settings.data_dir / "postoffice", store_file(settings))):
        try:
            left_by_root = path.stat().st_uid == 0 != own == path.parent.stat().st_uid
        except OSError:
            continue
        if left_by_root and not os.access(path, os.R_OK | os.W_OK, effective_ids=True):
            mend = shlex.join(["chown", "-R", user_name(own), str(path)])
            raise Invalid(
                f"{path} was made by root, and the post office cannot use it; as root, run `{mend}`"
            )
