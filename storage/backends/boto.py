"""A boto3 client made from the user's settings, and from nothing that is found on the machine."""

import base64
import gzip
import hashlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import boto3
import botocore.session
import msgspec
from botocore.config import Config
from botocore.credentials import CredentialResolver
from botocore.handlers import add_expect_header
from botocore.loaders import JSONFileLoader, Loader

from storage.backends import remote
from storage.backends.kinds import BucketSettings

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client


class _LeanFiles(JSONFileLoader):
    """Leaves out the endpoints of Amazon's other services, which would take megabytes for good."""

    def load_file(self, file_path: str) -> Any:
        plain, packed = Path(f"{file_path}.json"), Path(f"{file_path}.json.gz")
        if not (plain.is_file() or packed.is_file()):
            return None
        text = plain.read_bytes() if plain.is_file() else gzip.decompress(packed.read_bytes())
        if plain.name != "endpoints.json":
            return msgspec.json.decode(text)
        table = msgspec.json.decode(text, type=dict[str, msgspec.Raw])
        partitions: list[dict[str, Any]] = []
        for partition in msgspec.json.decode(table["partitions"], type=list[dict[str, msgspec.Raw]]):
            services = msgspec.json.decode(partition["services"], type=dict[str, msgspec.Raw])
            partitions.append(partition | {"services": {"s3": services.get("s3", {})}})
        return msgspec.json.decode(msgspec.json.encode(table | {"partitions": partitions}))


def connect(settings: BucketSettings) -> "S3Client":
    # No profile, no ~/.aws, no monitoring and no chain of credential providers, whose last link would
    # ask the cloud's metadata service.
    fixed = {"profile": None, "config_file": os.devnull, "credentials_file": os.devnull, "csm_enabled": False}
    session = botocore.session.Session({key: (None, None, value, None) for key, value in fixed.items()})
    session.register_component("credential_provider", CredentialResolver([]))
    session.register_component("data_loader", Loader(file_loader=_LeanFiles()))
    direct = remote.is_loopback(urlsplit(settings.endpoint or "").hostname)
    options: dict[str, Any] = {
        "signature_version": "s3v4",
        "s3": {"addressing_style": "path" if settings.path_style else "virtual"},
        "connect_timeout": remote.CONNECT_SECONDS,
        "read_timeout": remote.READ_SECONDS,
        "retries": {"mode": "standard", "total_max_attempts": 1},
        "max_pool_connections": 4 * remote.PARALLEL,
        "proxies": {} if direct else None,
        "defaults_mode": "legacy",  # "auto" asks the metadata service too.
        "ignore_configured_endpoint_urls": True,
        # The default adds checksums in trailers, which many services other than Amazon's refuse.
        "request_checksum_calculation": "when_required",
        "response_checksum_validation": "when_required",
    }
    client = boto3.Session(botocore_session=session).client(
        "s3",
        endpoint_url=settings.endpoint,
        region_name=settings.region,
        aws_access_key_id=settings.access_key_id,
        aws_secret_access_key=settings.secret_access_key,
        verify=str(settings.ca_file) if settings.ca_file else True,
        config=Config(**options),
    )
    events = client.meta.events
    events.unregister("before-call.s3", add_expect_header)  # A round trip more for each upload.
    events.register("before-sign.s3.DeleteObjects", _checksum_with_md5)
    for operation in ("PutObject", "DeleteObjects"):
        events.register(f"before-call.s3.{operation}", _wait_longer)
    return client


def _checksum_with_md5(request: Any, **_: object) -> None:
    """A batch deletion needs a checksum, and Content-MD5 is the one that every service knows."""
    for header in list(request.headers):
        if header.lower().startswith(("x-amz-checksum-", "x-amz-sdk-checksum-")):
            del request.headers[header]
    del request.headers["Content-MD5"]
    digest = hashlib.md5(request.body, usedforsecurity=False).digest()
    request.headers["Content-MD5"] = base64.b64encode(digest).decode()


def _wait_longer(context: dict[str, Any], **_: object) -> None:
    context["read_timeout"] = remote.WRITE_SECONDS
