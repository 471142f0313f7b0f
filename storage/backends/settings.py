"""The `store` setting, and the store that it names."""

import re
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import urlsplit

import msgspec

from storage.backends.base import Store
from storage.backends.local import LocalStore
from storage.backends.remote import is_name


def _check_url(key: str, url: str | None) -> None:
    if url is None:
        return
    try:
        parts = urlsplit(url)
        sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        sound = False
    if not sound or parts.username or parts.query or parts.fragment:
        raise ValueError(f"{key} must be a URL such as https://host or https://host:port")


class _Kind(msgspec.Struct, tag_field="kind", frozen=True, kw_only=True, forbid_unknown_fields=True):
    def __repr__(self) -> str:
        return f"{type(self).__name__}(...)"  # The fields include secrets.


class LocalSettings(_Kind, tag="local", frozen=True, kw_only=True):
    path: Path | None = None  # The database file; store.sqlite in the data directory if absent.


class BucketSettings(_Kind, frozen=True, kw_only=True):
    """What `s3` and `garage` share."""

    bucket: str  # Must exist already.
    access_key_id: str
    secret_access_key: str
    endpoint: str | None = None  # Amazon's for the region if absent.
    region: str = "us-east-1"
    prefix: str = ""  # A folder in the bucket.
    path_style: bool = True  # host/bucket; false gives bucket.host.
    ca_file: Path | None = None  # Certificates to trust in place of the usual authorities.

    def __post_init__(self) -> None:
        _check_url("endpoint", self.endpoint)
        for key in ("bucket", "access_key_id", "secret_access_key", "region"):
            if not getattr(self, key):
                raise ValueError(f"{key} must not be empty")
        if self.prefix.strip("/") and not is_name(self.prefix.strip("/"), nested=True):
            raise ValueError("prefix may hold only letters, digits, / and -_.:")


class S3Settings(BucketSettings, tag="s3", frozen=True, kw_only=True):
    pass


class GarageSettings(BucketSettings, tag="garage", frozen=True, kw_only=True):
    endpoint: str
    k2v_endpoint: str  # Where Garage serves its K2V API.
    region: str = "garage"

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_url("k2v_endpoint", self.k2v_endpoint)


class HostedSettings(_Kind, tag="hosted", frozen=True, kw_only=True):
    domain: str  # The post office that holds the accounts.
    token: str | None = None  # To create an account where registration is by token.
    ca_file: Path | None = None  # Certificates to trust in place of the usual authorities.

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[a-z0-9-]+(\.[a-z0-9-]+)*", self.ascii_domain):
            raise ValueError("domain must be a domain such as example.org, not a URL")

    @property
    def ascii_domain(self) -> str:
        return _ascii(self.domain)


def _ascii(domain: str) -> str:
    """One spelling for each domain, since login hashes depend on it."""
    if not domain.isascii():
        import idna

        domain = idna.encode(domain, uts46=True).decode()
    return domain.lower().removesuffix(".")


StoreSettings = LocalSettings | S3Settings | GarageSettings | HostedSettings


def open_store(settings: StoreSettings, data_dir: Path, peers: Mapping[str, str] | None = None) -> Store:
    """Makes no request. `peers` maps a domain to its office's URL, in place of discovery."""
    # Each client library is imported by the store that needs it, to keep start-up quick and memory low.
    match settings:
        case LocalSettings():
            return LocalStore(settings.path or data_dir / "store.sqlite")
        case S3Settings():
            from storage.backends.s3 import S3Store

            return S3Store(settings)
        case GarageSettings():
            from storage.backends.garage import GarageStore

            return GarageStore(settings)
        case HostedSettings():
            from storage.backends.hosted import HostedStore

            urls = {_ascii(domain): url for domain, url in (peers or {}).items()}
            return HostedStore(settings, urls.get(settings.ascii_domain))
