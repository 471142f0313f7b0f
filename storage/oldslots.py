"""Old versions of removed slots, which a bucket may keep. An old password still opens them."""

import logging

from storage import files, keybox
from storage.account import Account
from storage.backends.base import Backend
from storage.errors import HashpostError, Problem, Unavailable
from storage.home import Home
from storage.sync import slots
from storage.threads import in_thread

log = logging.getLogger(__name__)

_NOTE = "old-slots"  # A file in the account's directory, with the reason that they are still there.


async def purge(account: Account) -> None:
    """Have the store delete them, whichever device or release removed the slots; or note why it did not.

    Never fails, since the caller may have yet to hand over the only copy of a new recovery code.
    """
    try:
        if removed := set(account.peek(slots.revoked)):
            await in_thread(_purge, account.backend, account.home, removed)
    except (HashpostError, OSError) as error:
        log.warning("cannot look for old versions of the key box: %s", error)


def _purge(backend: Backend, home: Home, removed: set[str]) -> None:
    try:
        backend.purge_rows(keybox.PARTITION, removed)
    except Unavailable as error:
        files.replace(home.directory / _NOTE, str(error).encode())
    else:
        (home.directory / _NOTE).unlink(missing_ok=True)


def problems(home: Home, name: str) -> list[Problem]:
    try:
        reason = (home.directory / _NOTE).read_text("ascii", "replace")
    except OSError:
        return []
    text = f"An old password or recovery code may still open an old version of the key box: {reason}."
    remedy = (
        "Let the store's key list versions (s3:ListBucketVersions). Either let it delete them too "
        "(s3:DeleteObjectVersion), or yourself delete every version of the deleted objects in "
        f"{home.space}/rows/{keybox.PARTITION}/ in the bucket. Then run `hashpost sync {name}`."
    )
    return [Problem(text, remedy)]
