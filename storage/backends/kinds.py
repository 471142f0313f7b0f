"""The settings of each kind of store."""

import re
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

import msgspec

from storage.backends.remote import is_name


def _check_url(key: str, url: str) -> None:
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
        if self.endpoint is not None:
            _check_url("endpoint", self.endpoint)
        for key in ("bucket", "access_key_id", "secret_access_key", "region"):
            if not getattr(self, key):
                raise ValueError(f"{key} must not be empty")
        if self.prefix.strip("/") and not is_name(self.prefix.strip("/"), nested=True):
            raise ValueError("prefix may hold only letters, digits, / and -_.:")


class S3Settings(BucketSettings, tag="s3", frozen=True, kw_only=True):
    # The longest that `poll` grows to while nothing happens. If absent, it does not grow.
    idle_poll: Annotated[float, msgspec.Meta(gt=0, le=3600, extra={"unit": "seconds"})] | None = None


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
        return ascii_domain(self.domain)


def ascii_domain(domain: str) -> str:
    """One spelling for each domain, since login hashes depend on it."""
    if not domain.isascii():
        import idna

        domain = idna.encode(domain, uts46=True).decode()
    return domain.lower().removesuffix(".")
