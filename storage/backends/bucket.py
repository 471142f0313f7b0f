"""One S3 bucket: requests, their retries and their errors. boto3 is imported at the first request."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from storage.backends import remote
from storage.backends.kinds import BucketSettings
from storage.backends.remote import Transient, is_name, one_line, retrying
from storage.errors import Damaged, Unavailable

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

T = TypeVar("T")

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
        with ThreadPoolExecutor(remote.PARALLEL, "s3") as pool:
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

        from storage.backends.boto import connect

        try:
            with self._starting:
                if self._client is None:
                    self._client = connect(self._settings)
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
