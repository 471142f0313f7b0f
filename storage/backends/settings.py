"""The `store` setting, and the store that it names."""

from collections.abc import Mapping
from pathlib import Path

from storage.backends import kinds
from storage.backends.base import Store
from storage.backends.kinds import BucketSettings, GarageSettings, HostedSettings, LocalSettings, S3Settings
from storage.backends.local import LocalStore

__all__ = ["BucketSettings", "GarageSettings", "HostedSettings", "LocalSettings", "S3Settings", "open_store"]

StoreSettings = LocalSettings | S3Settings | GarageSettings | HostedSettings


def open_store(
    settings: StoreSettings, data_dir: Path, peers: Mapping[str, str] | None = None, *, expected: bool = False
) -> Store:
    """Makes no request. `peers` maps a domain to its office's URL, in place of discovery.

    A local store that is `expected` to exist is not made: its disk may only be unmounted.
    """
    # Each client library is imported by the store that needs it, to keep start-up quick and memory low.
    match settings:
        case LocalSettings():
            return LocalStore(settings.path or data_dir / "store.sqlite", expected=expected, patient=True)
        case S3Settings():
            from storage.backends.s3 import S3Store

            return S3Store(settings)
        case GarageSettings():
            from storage.backends.garage import GarageStore

            return GarageStore(settings)
        case HostedSettings():
            from storage.backends.hosted import HostedStore

            urls = {kinds.ascii_domain(domain): url for domain, url in (peers or {}).items()}
            return HostedStore(settings, urls.get(settings.ascii_domain))
