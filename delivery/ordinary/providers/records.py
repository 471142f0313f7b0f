"""What an account keeps about its providers, and so has on each of its devices."""

import msgspec

from delivery.ordinary.oauth import Grant
from delivery.ordinary.servers import Secret, Server
from delivery.ordinary.smarthost import Login
from delivery.state.mailboxes import mailbox_of
from delivery.state.table import Table
from storage.account import Reader


class Horizon(msgspec.Struct, frozen=True):
    """Tells new mail from old where UIDs cannot: in a folder that was renumbered."""

    time: int = 0  # What the provider dates earlier is old.
    old: list[bytes] = []  # So are the messages with these `Listed.mark`s.


class Provider(msgspec.Struct, frozen=True):
    address: str
    imap: Server
    smtp: Server
    aliases: list[str] = []
    delete_after: bool = False
    added: float = 0
    horizon: Horizon = Horizon()

    @property
    def key(self) -> str:
        return mailbox_of(self.address)

    def login(self, sender: str, secret: Secret) -> Login:
        return Login(sender, self.smtp.user, secret.text, secret.bearer)

    def has(self, address: str) -> bool:
        """Whether `address` is this mailbox's own or an alias, with or without a +tag."""
        return mailbox_of(address) in {self.key, *map(mailbox_of, self.aliases)}


class Credentials(msgspec.Struct, frozen=True):
    """One of the two. They are a record of their own, so that a renewed token undoes no other change."""

    password: str | None = None
    grant: Grant | None = None
    given: float = 0  # So that even the same password, given again, ends the pause after a refusal.

    def __repr__(self) -> str:
        return "Credentials(...)"


class Cursor(msgspec.Struct, frozen=True):
    """Every message of a folder below `next` is dealt with, except those in `pending`.

    Each device's cursor is true by itself, so it does no harm that the last writer wins.
    """

    folder: bytes
    validity: int
    next: int = 1
    pending: list[int] = []
    by_date: int = 0  # Below this UID, the `Horizon` says which mail is new.


PROVIDERS: Table[Provider] = Table("providers", Provider, "a provider's record")
CREDENTIALS: Table[Credentials] = Table("provider logins", Credentials, "a provider's login")
CURSORS: Table[Cursor] = Table("provider cursors", Cursor, "a provider's cursor")

INBOX, JUNK = ROLES = ("INBOX", "Junk")


def cursor_key(provider: Provider, role: str) -> str:
    return f"{role} {provider.key}"


def listed(reader: Reader) -> list[Provider]:
    """In the order in which they were added."""
    return sorted(PROVIDERS.all(reader).values(), key=lambda provider: (provider.added, provider.key))


def having(reader: Reader, address: str) -> Provider | None:
    """A provider's own address outranks another's alias."""
    own = PROVIDERS.get(reader, mailbox_of(address))
    return own or next((provider for provider in listed(reader) if provider.has(address)), None)
