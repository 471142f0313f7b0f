"""Where mail goes."""

import re
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from delivery.wire.addresses import checked_domain, checked_url, is_alt
from storage.backends.remote import is_loopback
from storage.errors import Invalid

ConfirmClear = Literal["never", "replies", "always"]  # Which ordinary mail has to be sent twice.

_SENDER = re.compile(r"[^\s<>@\x00-\x1f\x7f\"(),:;\\]+@[^\s<>@\x00-\x1f\x7f\"(),:;\\]+")


def is_plain_address(text: str) -> bool:
    return bool(_SENDER.fullmatch(text))


def office_domain(key: str, text: str) -> str:
    """For settings, whose checks raise `ValueError`."""
    try:
        domain = checked_domain(text)
    except Invalid as error:
        raise ValueError(f"{key}: {error}") from None
    if is_alt(domain):
        raise ValueError(f"{key}: no post office has a domain under .alt")
    return domain


class RelaySettings(msgspec.Struct, frozen=True, kw_only=True):
    """The smarthost for ordinary mail. Its password is kept in the account: `hashpost relay login`."""

    host: str
    port: Annotated[int, msgspec.Meta(ge=1, le=65535)] = 587
    tls: Literal["starttls", "implicit", "none"] | None = None  # implicit on port 465, else starttls.
    sender: str | None = None  # Your address at the relay; the user name if absent.
    username: str | None = None  # The sender if absent.
    ca_file: Path | None = None  # Certificates to trust in place of the usual authorities.

    def __post_init__(self) -> None:
        if self.tls == "none" and not is_loopback(self.host):
            raise ValueError("tls: none is accepted for a relay on loopback only")
        if self.sender is not None and not is_plain_address(self.sender):
            raise ValueError("sender must be an address, such as alice@example.org")


class DeliverySettings(msgspec.Struct, kw_only=True):
    home: str | None = None  # My post office.
    home_token: str | None = None  # To register there, if it asks for a token.
    key_server: str | None = None  # Where names are registered; home if absent.
    peers: dict[str, str] = {}  # Domain -> URL, in place of discovery.
    ca_file: Path | None = None  # Certificates to trust for post offices, in place of the usual authorities.
    receipts: bool = True  # Tell contacts, and people one has written to, that their mail has arrived.
    relay: RelaySettings | None = None
    confirm_clear: ConfirmClear = "never"
    shared_store: bool = True  # False if the store serves only a signed-in account, as a hosted one does.

    def __post_init__(self) -> None:
        self.home = self.home and office_domain("home", self.home)
        self.key_server = office_domain("key_server", self.key_server) if self.key_server else self.home
        self.peers = {office_domain("peers", domain): url for domain, url in self.peers.items()}
        for domain, url in self.peers.items():
            try:
                checked_url(url)
            except Invalid as error:
                raise ValueError(f"peers.{domain}: {error}") from None
