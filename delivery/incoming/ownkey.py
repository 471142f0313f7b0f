"""An account's public hybrid key on this device, so that LMTP can seal to it while the account is locked.

The store has it too, but could withhold it.
"""

from contextlib import suppress
from pathlib import Path

from delivery.state import keyring
from delivery.wire.records import HybridKey
from delivery.wire.versions import unversioned, versioned
from storage import files
from storage.account import Account, Change
from storage.errors import DiskFull, Invalid, NewerFormat
from storage.keys import PublicKeys

VERSION = 1
_FILE = "hybrid-key"


def load(directory: Path, owner: PublicKeys) -> bytes | None:
    """Blocks. A file that is damaged counts as none, and the next login writes it again."""
    with suppress(FileNotFoundError, Invalid, NewerFormat):
        found = unversioned(VERSION, (directory / _FILE).read_bytes(), HybridKey, "the hybrid key")
        found.checked(owner.fingerprint)
        return found.key
    return None


def keep_current(account: Account) -> None:
    """From now until the account is locked."""

    def update(change: Change) -> None:
        if change.spaces & keyring.OFFER_SPACES:
            offered, directory = (
                account.peek(lambda r: keyring.offered(r, account.keys)),
                account.home.directory,
            )
            if offered is None:
                (directory / _FILE).unlink(missing_ok=True)
            elif load(directory, account.public) != offered.key:
                with suppress(DiskFull):
                    files.replace(directory / _FILE, versioned(VERSION, offered))

    account.watch(update)
    update(Change(spaces=keyring.OFFER_SPACES))
