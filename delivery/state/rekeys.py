"""What an account remembers of its own earlier keys."""

import msgspec

from delivery.state.table import Table
from storage.account import Account
from storage.keys import Keys


class Rekey(msgspec.Struct, frozen=True):
    offices: list[str]  # Where the key may have had a drop box.
    contacts: list[str]  # Who knew the account by it.
    others: list[str] = []  # Correspondents who read notices. They learn only that it is revoked.


REKEYS: Table[Rekey] = Table("earlier addresses", Rekey)  # By the retired fingerprint.
# When a peer was last told, and how often: by "retired.present.contact", or "retired.peer" for others.
ANNOUNCED: Table[tuple[float, int]] = Table("rekeys announced", tuple[float, int])


def line(account: Account) -> list[Keys]:
    """All its keys, oldest first."""
    return [*account.retired, account.keys]


def retired(account: Account) -> set[str]:
    return {keys.public.fingerprint for keys in account.retired}


def owner(account: Account) -> str:
    """Marks what is made under the present keys. Nothing was marked under the first."""
    return account.public.fingerprint if account.retired else ""
