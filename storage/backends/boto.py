"""A boto3 client made from the user's settings, and from nothing that is found on the machine."""

import base64
import gzip
import hashlib
import io
import os
from collections.abc import Iterator
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import boto3
import botocore.session
import msgspec
from botocore.awsrequest import AWSResponse
from botocore.config import Config
from botocore.credentials import CredentialResolver
from botocore.handlers import add_expect_header, set_list_objects_encoding_type_url
from botocore.loaders import JSONFileLoader, Loader

from storage.backends import remote
from storage.backends.http import RemoteServer
from storage.backends.kinds import BucketSettings

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

answer_limit = ContextVar("answer_limit", default=remote.MAX_BLOB)  # In bytes, for this thread's requests.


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


def connect(settings: BucketSettings, server: RemoteServer) -> "S3Client":
    """The client writes, signs and parses requests, and `server` carries them."""
    # No profile, no ~/.aws, no monitoring and no chain of credential providers, whose last link would
    # ask the cloud's metadata service.
    fixed = {"profile": None, "config_file": os.devnull, "credentials_file": os.devnull, "csm_enabled": False}
    session = botocore.session.Session({key: (None, None, value, None) for key, value in fixed.items()})
    session.register_component("credential_provider", CredentialResolver([]))
    session.register_component("data_loader", Loader(file_loader=_LeanFiles()))
    options: dict[str, Any] = {
        "signature_version": "s3v4",
        "s3": {"addressing_style": "path" if settings.path_style else "virtual"},
        "retries": {"mode": "standard", "total_max_attempts": 1},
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
        config=Config(**options),
    )
    events: Any = client.meta.events
    events.unregister("before-call.s3", add_expect_header)  # A round trip more for each upload.
    for listing in ("ListObjects", "ListObjectsV2", "ListObjectVersions"):
        # Our names need no encoding, and some services refuse it, or encode without saying so.
        events.unregister(f"before-parameter-build.s3.{listing}", set_list_objects_encoding_type_url)
    for operation in ("PutObject", "DeleteObjects"):
        events.register(f"before-sign.s3.{operation}", _checksum_with_md5)
    events.register("before-send.s3", partial(_send, server))
    return client


def _checksum_with_md5(request: Any, **_: object) -> None:
    """Batch deletions, and uploads under Object Lock, need a checksum. Every service knows Content-MD5."""
    for header in list(request.headers):
        if header.lower().startswith(("x-amz-checksum-", "x-amz-sdk-checksum-")):
            del request.headers[header]
    del request.headers["Content-MD5"]
    digest = hashlib.md5(_body(request), usedforsecurity=False).digest()
    request.headers["Content-MD5"] = base64.b64encode(digest).decode()


def _body(request: Any) -> bytes:
    return request.body.getvalue() if isinstance(request.body, io.BytesIO) else request.body or b""


class _Received(io.BytesIO):
    def stream(self) -> Iterator[bytes]:
        yield self.getvalue()


def _send(server: RemoteServer, request: Any, **_: object) -> AWSResponse:
    """In place of botocore's own connections, which cannot be given the system's authorities."""
    headers = {
        name: text.decode() if isinstance(text, bytes) else text for name, text in request.headers.items()
    }
    seconds = remote.READ_SECONDS if request.method in ("GET", "HEAD") else remote.WRITE_SECONDS
    answer = server.request(
        request.method, request.url, headers, _body(request), seconds=seconds, limit=answer_limit.get()
    )
    received: Any = answer.headers
    return AWSResponse(request.url, answer.status, received, _Received(answer.body))
