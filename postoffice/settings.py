"""The `post_office` setting."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec

from delivery.settings import office_domain
from delivery.wire.addresses import checked_url
from storage.backends.settings import GarageSettings, LocalSettings, S3Settings
from storage.errors import Invalid

Bytes = Annotated[int, msgspec.Meta(gt=0, extra={"unit": "bytes"})]
Seconds = Annotated[float, msgspec.Meta(gt=0, extra={"unit": "seconds"})]
# Taken as seconds, a number of days would have mail deleted within minutes.
Absence = Annotated[float, msgspec.Meta(gt=0, extra={"unit": "time with a unit"})]
Count = Annotated[int, msgspec.Meta(gt=0)]


class Limits(msgspec.Struct, frozen=True, kw_only=True):
    box_size: Bytes = 1 << 30  # Waiting in one drop box.
    box_envelopes: Count = 20_000  # Waiting in one drop box.
    forward_size: Bytes = 1 << 30  # One user's envelopes that wait for other offices.
    forward_envelopes: Count = 2000  # The same, in number.
    hosted_size: Bytes = 10 << 30  # One hosted account.
    connections: Count = 900  # To one process; it must be allowed that many open files.
    connections_per_address: Count = 300  # From one IP address. Behind a proxy, the proxy must see to it.
    requests_per_minute: Count = 12_000  # From one IP address.
    drops_per_minute: Count = 1200  # From one IP address.
    forwards_per_hour: Count = 2000  # Envelopes and look-ups that one user sends to other offices.
    registrations_per_hour: Count = 60  # From one IP address.


class OfficeSettings(msgspec.Struct, kw_only=True):
    domain: str | None = None  # The domain of the addresses that it serves.
    listen: str = "127.0.0.1:8440"  # Any address but loopback needs a certificate.
    url: str | None = None  # Where clients reach it; https://<domain> if absent.
    certificate: Path | None = None  # PEM, with its chain. Without one it speaks plain HTTP.
    key: Path | None = None  # The certificate's PEM key, if that is in another file.
    behind_proxy: bool = False  # Take the client's address from the end of X-Forwarded-For.
    lmtp: str | None = None  # A loopback address at which your MTA hands over ordinary mail.
    metrics: str | None = None  # A loopback address for /health and /metrics.
    registration: Literal["open", "token"] = "token"  # `hashpost post-office token` makes tokens.
    store: LocalSettings | S3Settings | GarageSettings = LocalSettings()  # Local: postoffice/store.sqlite.
    poll: Seconds = 2.0  # How soon a waiting client learns of mail that another process took in.
    expire_after: Absence | None = None  # Delete a drop box whose owner has stayed away this long.
    limits: Limits = Limits()
    name_difficulty: Annotated[int, msgspec.Meta(ge=0, le=32)] = 22  # Bits of proof of work for a name.
    organisations: tuple[str, ...] = ()  # Key fingerprints of organisations whose members need no token.

    @property
    def seen_every(self) -> float:
        """How often a user's visits are written down."""
        return min(86400, self.expire_after / 8) if self.expire_after else 86400

    def __post_init__(self) -> None:
        self.domain = self.domain and office_domain("domain", self.domain)
        try:
            self.url = self.url and checked_url(self.url)
        except Invalid as error:
            raise ValueError(f"url: {error}") from None
        if self.key and not self.certificate:
            raise ValueError("key needs certificate")
