"""One S3 bucket, through boto3, reached with the user's settings and nothing found on the machine."""

import base64
import hashlib
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import urlsplit

from storage.backends import remote
from storage.backends.remote import Transient, is_name, one_line, retrying
from storage.backends.settings import BucketSettings
from storage.errors import Damaged, Unavailable

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

T = TypeVar("T")

PARALLEL = 8
PAGE = 1000  # The most keys that S3 lists or deletes in one request.

_CAUSES = {
    "NoSuchBucket": "has no such bucket; create it, or correct store.bucket",
    "InvalidAccessKeyId": "does not know store.access_key_id",
    "SignatureDoesNotMatch": "refused store.secret_access_key",
    "AccessDenied": "denied access; check the store's keys and their rights to the bucket",
    "AuthorizationHeaderMalformed": "refused the signature; check store.region",
    "PermanentRedirect": "keeps the bucket elsewhere; check store.region and store.endpoint",
    "RequestTimeTooSkewed": "refuses requests because this machine's clock is wrong",
}


class _Refused(Unavailable):
    def __init__(self, message: str, code: str) -> None:
        super().__init__(message)
        self.code = code


class Bucket:
    def __init__(self, settings: BucketSettings) -> None:
        self._settings = settings
        self._name = settings.bucket
        self._place = f"the store at {settings.endpoint or 'Amazon S3'}"
        self._starting = threading.Lock()
        self._client: S3Client | None = None

    def close(self) -> None:
        if self._client is not None:
            self._client.close()

    def each(self, request: Callable[[str], T], keys: Sequence[str]) -> list[T]:
        """`request` for every key, several at a time. The first failure drops those not yet begun."""
        if len(keys) < 2:
            return [request(key) for key in keys]
        with ThreadPoolExecutor(PARALLEL, "s3") as pool:
            return list(pool.map(request, keys))

    def put(self, key: str, data: bytes) -> None:
        self._call(lambda s3: s3.put_object(Bucket=self._name, Key=key, Body=data))

    def get(self, key: str, limit: int, start: int = 0, length: int | None = None) -> bytes | None:
        """None if there is no such object."""
        options: dict[str, Any] = {}
        if start or length is not None:
            options["Range"] = f"bytes={start}-{'' if length is None else start + max(length, 1) - 1}"

        def read(s3: "S3Client") -> bytes:
            answer = s3.get_object(Bucket=self._name, Key=key, **options)
            pieces, size = [], 0
            with closing(answer["Body"]) as body:
                for piece in body.iter_chunks(1 << 20):
                    pieces.append(piece)
                    size += len(piece)
                    if size > limit:
                        raise Damaged(f"{self._place} sent an object of more than {limit} bytes")
            # A server may ignore Range and send everything (RFC 9110 section 14.2).
            skip = 0 if "ContentRange" in answer else start
            return b"".join(pieces)[skip : None if length is None else skip + length]

        try:
            return self._call(read)
        except _Refused as error:
            if error.code == "NoSuchKey":
                return None
            if error.code in ("InvalidRange", "416"):
                return b""
            raise

    def sizes(self, folder: str, prefix: str = "") -> dict[str, int]:
        """The objects in `folder` whose names start with `prefix`, by their names within it."""
        found: dict[str, int] = {}
        options: dict[str, Any] = {"Bucket": self._name, "Prefix": folder + prefix, "MaxKeys": PAGE}
        for _ in range(remote.MAX_PAGES):
            page = self._call(lambda s3: s3.list_objects_v2(**options))
            if "IsTruncated" not in page:  # Such as the page of a hotel's network, which is no empty bucket.
                raise Unavailable(f"{self._place} does not answer as S3; check store.endpoint")
            for item in page.get("Contents", ()):
                key = item.get("Key", "")
                # Consoles and file managers leave folder markers and files of their own.
                if key.startswith(folder + prefix) and is_name(key[len(folder) :], nested=True):
                    found[key[len(folder) :]] = item.get("Size", 0)
            if not page["IsTruncated"]:
                return found
            if page.get("NextContinuationToken") in (None, options.get("ContinuationToken")):
                break
            options["ContinuationToken"] = page["NextContinuationToken"]
        raise Unavailable(f"{self._place} gave a listing that does not end")

    def delete(self, keys: Sequence[str]) -> None:
        if len(keys) > 1:
            try:
                for batch in remote.batches(keys, PAGE):
                    self._call(partial(self._delete_batch, batch))
                return
            except _Refused as error:
                if error.code not in ("NotImplemented", "501"):
                    raise
        self.each(lambda key: self._call(lambda s3: s3.delete_object(Bucket=self._name, Key=key)), keys)

    def _delete_batch(self, keys: list[str], s3: "S3Client") -> None:
        answer = s3.delete_objects(
            Bucket=self._name, Delete={"Objects": [{"Key": key} for key in keys], "Quiet": True}
        )
        for failure in answer.get("Errors", ()):
            if failure.get("Code") != "NoSuchKey":
                raise Transient(f"{self._place} did not delete an object: {one_line(failure.get('Code'))}")

    def _call(self, request: Callable[["S3Client"], T]) -> T:
        # Retried here, not by boto3, which would repeat time-outs and would not repeat a broken download.
        return retrying(lambda: self._attempt(request))

    def _attempt(self, request: Callable[["S3Client"], T]) -> T:
        from botocore import exceptions as boto
        from botocore.parsers import ResponseParserError
        from urllib3.exceptions import HTTPError

        try:
            with self._starting:
                if self._client is None:
                    self._client = _connect(self._settings)
            return request(self._client)
        except boto.ClientError as error:
            raise self._explain(error.response) from error
        except (boto.ConnectTimeoutError, boto.ReadTimeoutError) as error:
            raise Unavailable(f"{self._place} did not answer in time") from error
        except boto.SSLError as error:
            cause = one_line(error.kwargs.get("error"))
            raise Unavailable(f"TLS with {self._place} failed: {cause}") from error
        except boto.ConnectionError as error:
            raise Unavailable(f"cannot connect to {self._place}") from error
        except (boto.HTTPClientError, boto.IncompleteReadError, HTTPError, OSError) as error:
            raise Transient(f"{self._place} dropped the connection") from error
        except ResponseParserError as error:
            raise Unavailable(f"{self._place} does not answer as S3; check store.endpoint") from error
        except (boto.BotoCoreError, ValueError, RuntimeError) as error:
            raise Unavailable(f"cannot use {self._place}: {one_line(error)}") from error

    def _explain(self, answer: Any) -> Unavailable:
        status = answer.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        failure = answer.get("Error", {})
        code = one_line(failure.get("Code") or status)
        message = f"{self._place} {_CAUSES.get(code, f'answered {code}')}"
        if failure.get("Message"):
            message += f" ({one_line(failure['Message'])})"
        if status in remote.BUSY_STATUSES or code in ("SlowDown", "RequestTimeout", "OperationAborted"):
            return Transient(message)
        return _Refused(message, code)


def _connect(settings: BucketSettings) -> "S3Client":
    import boto3
    import botocore.session
    from botocore.config import Config
    from botocore.credentials import CredentialResolver
    from botocore.handlers import add_expect_header

    # No profile, no ~/.aws, no monitoring and no chain of credential providers, whose last link would
    # ask the cloud's metadata service.
    fixed = {"profile": None, "config_file": os.devnull, "credentials_file": os.devnull, "csm_enabled": False}
    session = botocore.session.Session({key: (None, None, value, None) for key, value in fixed.items()})
    session.register_component("credential_provider", CredentialResolver([]))
    direct = remote.is_loopback(urlsplit(settings.endpoint or "").hostname)
    options: dict[str, Any] = {
        "signature_version": "s3v4",
        "s3": {"addressing_style": "path" if settings.path_style else "virtual"},
        "connect_timeout": remote.CONNECT_SECONDS,
        "read_timeout": remote.READ_SECONDS,
        "retries": {"mode": "standard", "total_max_attempts": 1},
        "max_pool_connections": 4 * PARALLEL,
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
