"""The settings. Each has a default; config.example.yaml explains them all."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec
import platformdirs

from delivery.settings import ConfirmClear, DeliverySettings, RelaySettings
from hashpost.settings.listen import Listen
from hashpost.settings.reader import read
from postoffice.settings import OfficeSettings
from storage.backends.settings import HostedSettings, LocalSettings, StoreSettings
from storage.options import Options

_DEFAULTS = Options()
_YEAR = 365 * 86400


class Service(msgspec.Struct, frozen=True):
    listen: Listen
    listen_tls: Listen | None = None
    starttls: bool = True

    def __post_init__(self) -> None:
        if not (self.starttls or self.listen.ip.is_loopback):
            raise ValueError("starttls can be off only on loopback, since a password needs TLS elsewhere")


class Imap(Service, frozen=True):
    listen: Listen = Listen("127.0.0.1:1143")


class Smtp(Service, frozen=True):
    listen: Listen = Listen("127.0.0.1:1025")


class Lmtp(msgspec.Struct, frozen=True):
    listen: Listen | None = None

    def __post_init__(self) -> None:
        if self.listen and not self.listen.ip.is_loopback:
            raise ValueError("listen must be a loopback address, since LMTP has no login")


class CardDav(msgspec.Struct, frozen=True):
    listen: Listen | None = None

    def __post_init__(self) -> None:
        if self.listen and not self.listen.ip.is_loopback:
            raise ValueError("listen must be a loopback address, since CardDAV is served without TLS")


class Tls(msgspec.Struct, frozen=True):
    certificate: Path | None = None
    key: Path | None = None

    def __post_init__(self) -> None:
        if self.key and not self.certificate:
            raise ValueError("key needs certificate")


class _Place(msgspec.Struct, kw_only=True):
    data_dir: Path = msgspec.field(default_factory=lambda: platformdirs.user_data_path("hashpost"))


class Settings(_Place, kw_only=True):
    imap: Imap = Imap()
    smtp: Smtp = Smtp()
    lmtp: Lmtp = Lmtp()
    carddav: CardDav = CardDav()
    tls: Tls = Tls()
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    store: StoreSettings = LocalSettings()
    lock_after: Annotated[float, msgspec.Meta(le=_YEAR, extra={"unit": "seconds"})] = _DEFAULTS.lock_after
    cache_size: Annotated[int, msgspec.Meta(le=1 << 60, extra={"unit": "bytes"})] = _DEFAULTS.cache_size
    poll: Annotated[float, msgspec.Meta(gt=0, le=86400, extra={"unit": "seconds"})] = _DEFAULTS.poll
    grace: Annotated[float, msgspec.Meta(le=100 * _YEAR, extra={"unit": "seconds"})] = _DEFAULTS.grace
    scrub: Annotated[int, msgspec.Meta(le=1 << 60, extra={"unit": "bytes"})] = _DEFAULTS.scrub

    home: str | None = None
    home_token: str | None = None
    key_server: str | None = None
    peers: dict[str, str] = msgspec.field(default_factory=dict)
    ca_file: Path | None = None
    receipts: bool = True
    relay: RelaySettings | None = None
    confirm_clear: ConfirmClear = "never"

    post_office: OfficeSettings = msgspec.field(default_factory=OfficeSettings)

    def __post_init__(self) -> None:
        self.peers = self.delivery().peers  # Checked, and with its domains in their canonical form.
        taken: dict[Listen, str] = {}
        for key, address in self.listeners().items():
            if taken.setdefault(address, key) != key:
                raise ValueError(f"{key} and {taken[address]} are both {address}")

    def listeners(self) -> dict[str, Listen]:
        """The daemon's ports, by the key that sets each."""
        addresses = {
            "imap.listen": self.imap.listen,
            "imap.listen_tls": self.imap.listen_tls,
            "smtp.listen": self.smtp.listen,
            "smtp.listen_tls": self.smtp.listen_tls,
            "lmtp.listen": self.lmtp.listen,
            "carddav.listen": self.carddav.listen,
        }
        return {key: address for key, address in addresses.items() if address}

    def account_options(self) -> Options:
        return Options(self.lock_after, self.cache_size, self.poll, self.grace, scrub=self.scrub)

    def delivery(self) -> DeliverySettings:
        home, token, ca_file = self.home, self.home_token, self.ca_file
        hosted = self.store if isinstance(self.store, HostedSettings) else None
        # Hosted accounts cannot see each other's spaces, so by default their host carries their mail.
        if hosted and (home or hosted.domain).lower() == hosted.domain.lower():
            home, token = hosted.domain, token or hosted.token
            ca_file = ca_file or hosted.ca_file
        return DeliverySettings(
            home=home,
            home_token=token,
            key_server=self.key_server,
            peers=self.peers,
            ca_file=ca_file,
            receipts=self.receipts,
            relay=self.relay,
            confirm_clear=self.confirm_clear,
            shared_store=hosted is None,
        )


def default_file() -> Path:
    return platformdirs.user_config_path("hashpost") / "config.yaml"


def load(path: Path | None) -> Settings:
    """A file that was named must exist; the default one need not."""
    if path is None and not default_file().exists():
        return Settings()
    return read(path or default_file(), Settings)


def load_data_dir(path: Path | None) -> Path:
    return read(path or default_file(), _Place, skip_unknown=True).data_dir
