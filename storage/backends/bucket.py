"""One S3 bucket: requests, their retries and their errors. boto3 is imported at the first request.

Services differ from Amazon's in what they implement. None is known by name here: where one refuses the
usual request, an older or plainer one is tried, and kept to if it works.
"""

import re
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from storage.backends import remote
from storage.backends.http import Oversized, RemoteServer
from storage.backends.kinds import BucketSettings
from storage.backends.remote import Transient, is_name, one_line, retrying
from storage.errors import Damaged, Unavailable

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

T = TypeVar("T")

PAGE = 1000  # The most keys that S3 lists or deletes in one request.
MAX_ANSWER = 16 << 20  # Of anything but an object.

_ELSEWHERE = "keeps the bucket elsewhere; check store.region and store.endpoint"
_CAUSES = {
    "NoSuchBucket": "has no such bucket; create it, or correct store.bucket",
    "InvalidAccessKeyId": "does not know store.access_key_id",
    "SignatureDoesNotMatch": "refused store.secret_access_key",
    "AccessDenied": "denied access; check the store's keys and their rights to the bucket",
    "AuthorizationHeaderMalformed": "refused the signature; check store.region",
    "InvalidRegionName": "refused the signature; check store.region",
    "PermanentRedirect": _ELSEWHERE,
    "TemporaryRedirect": _ELSEWHERE,
    "RequestTimeTooSkewed": "refuses requests because this machine's clock is wrong",
    "InvalidObjectState": "has archived an object; restore it, and remove the bucket's rule that archives",
    # A listing gets this from a server that takes the bucket's name for an object's.
    "NoSuchKey": "has no such folder; store.endpoint must not include the bucket",
}
_BUSY = ("SlowDown", "RequestTimeout", "OperationAborted")
_SPOILT_ON_THE_WAY = ("BadDigest", "IncompleteBody", "XAmzContentSHA256Mismatch")
_UNSUPPORTED = (400, 405, 501)  # What Google, Riak and most others say to a request that they lack.
_ABSENT = ("NoSuchKey", "NoSuchVersion")


class Refused(Unavailable):
    """The server's considered answer, which a second try would get again."""

    def __init__(self, message: str, code: str, status: int, delete_marker: bool) -> None:
        super().__init__(message)
        self.code, self.status, self.delete_marker = code, status, delete_marker


class BadListing(Unavailable):
    """The answer is no listing of the kind that was asked for, or never ends."""


class Version(NamedTuple):
    key: str
    id: str | None  # Google lists versions without an id that S3 requests take.
    current: bool
    marker: bool  # It records a deletion, and holds nothing.


class Bucket:
    def __init__(self, settings: BucketSettings) -> None:
        self._settings = settings
        self._name = settings.bucket
        self.place = f"the store at {settings.endpoint or 'Amazon S3'}"
        url = settings.endpoint or f"https://s3.{settings.region}.amazonaws.com"
        self._server = RemoteServer(url, self.place, settings.ca_file)
        self._starting = threading.Lock()
        self._client: S3Client | None = None
        self._deletes_batches = self._lists_with_tokens = True

    def close(self) -> None:
        self._server.close()

    @property
    def requests(self) -> int:
        return self._server.requests

    def each(self, request: Callable[[str], T], keys: Sequence[str]) -> list[T]:
        """`request` for every key, several at a time. The first failure drops those not yet begun."""
        if len(keys) < 2:
            return [request(key) for key in keys]
        with ThreadPoolExecutor(remote.PARALLEL, "s3") as pool:
            return list(pool.map(request, keys))

    def put(self, key: str, data: bytes) -> None:
        self._call("put_object", Key=key, Body=data)

    def get(self, key: str, limit: int, start: int = 0, length: int | None = None) -> bytes | None:
        """None if there is no such object."""
        options: dict[str, Any] = {}
        if start or length is not None:
            options["Range"] = f"bytes={start}-{'' if length is None else start + max(length, 1) - 1}"
        try:
            answer = self._call("get_object", limit, Key=key, **options)
        except Oversized:
            raise Damaged(f"{self.place} sent an object of more than {limit} bytes") from None
        except Refused as error:
            if error.code in _ABSENT:
                return None
            if error.code == "InvalidRange" or error.status == 416:
                return b""
            raise
        data: bytes = answer["Body"].read()
        # A server may ignore Range and send everything, or a wider range (RFC 9110 section 14.2).
        if sent := re.search(r"(\d{1,18})-", answer.get("ContentRange", "")):
            first = int(sent[1])
        else:
            first = start if answer["ResponseMetadata"]["HTTPStatusCode"] == 206 else 0
        if first > start:
            raise Unavailable(f"{self.place} sent another part of an object than was asked for")
        return data[start - first : None if length is None else start - first + length]

    def sizes(self, folder: str, prefix: str = "") -> dict[str, int]:
        """The objects in `folder` whose names start with `prefix`, by their names within it."""
        return {
            key[len(folder) :]: size
            for key, size in self._objects(folder + prefix).items()
            # Consoles and file managers leave folder markers and files of their own.
            if key.startswith(folder + prefix) and is_name(key[len(folder) :], nested=True)
        }

    def folders(self, folder: str, prefix: str = "") -> list[str]:
        """The folders right in `folder` whose names start with `prefix`, by their names within it."""
        found = (
            key for key in self._objects(folder + prefix, Delimiter="/") if key.startswith(folder + prefix)
        )
        names = {key[len(folder) :].partition("/")[0] for key in found if "/" in key[len(folder) :]}
        return sorted(filter(is_name, names))

    def _objects(self, prefix: str, **options: str) -> dict[str, int]:
        if self._lists_with_tokens:
            try:
                return _sizes(self._pages("list_objects_v2", prefix, _after_token, **options))
            except Refused as error:
                if error.status not in _UNSUPPORTED:
                    raise
            except BadListing:
                pass  # A server that knows only the first kind of listing answers with that, and no token.
        found = _sizes(self._pages("list_objects", prefix, _after_key, **options))
        self._lists_with_tokens = False
        return found

    def versions(self, prefix: str) -> list[Version]:
        return [
            Version(item.get("Key", ""), item.get("VersionId"), item.get("IsLatest", True), marker)
            for page in self._pages("list_object_versions", prefix, _after_version)
            for marker in (False, True)
            for item in page.get("DeleteMarkers" if marker else "Versions", ())
        ]

    def is_versioned(self, key: str) -> bool:
        """Whether the object, or its deletion, is a version. Needs no right to versions."""
        try:
            return self._call("get_object", Key=key).get("VersionId") not in (None, "", "null")
        except Refused as error:
            return error.delete_marker

    def _pages(
        self, method: str, prefix: str, after: Callable[[Any], dict[str, Any]], **options: str
    ) -> Iterator[Any]:
        position: dict[str, Any] = {}
        for _ in range(remote.MAX_PAGES):
            page = self._call(method, Prefix=prefix, MaxKeys=PAGE, **options, **position)
            if "IsTruncated" not in page:  # Such as the page of a hotel's network, which is no empty bucket.
                raise BadListing(f"{self.place} does not answer as S3; check store.endpoint")
            yield page
            if not page["IsTruncated"]:
                return
            before, position = position, {name: value for name, value in after(page).items() if value}
            if position in ({}, before):
                break
        raise BadListing(f"{self.place} gave a listing that does not end")

    def delete(self, keys: Sequence[str]) -> None:
        for batch in remote.batches(keys, PAGE):
            left, refused = batch, False
            if len(batch) > 1 and self._deletes_batches:
                try:
                    left = self._delete_batch(batch)
                except Refused:  # Whatever the reason; if it holds for single objects too, they say so.
                    refused = True
            self.each(self.delete_one, left)
            if refused:
                self._deletes_batches = False

    def _delete_batch(self, keys: list[str]) -> list[str]:
        """Returns the keys that may still be there."""
        objects = [{"Key": key} for key in keys]
        answer = self._call("delete_objects", Delete={"Objects": objects, "Quiet": True})
        failed = {each.get("Key") for each in answer.get("Errors", ()) if each.get("Code") not in _ABSENT}
        return [key for key in keys if key in failed] if failed.issubset(keys) else keys

    def delete_one(self, key: str, version: str | None = None) -> None:
        try:
            self._call("delete_object", Key=key, **({"VersionId": version} if version else {}))
        except Refused as error:
            if error.code not in _ABSENT:  # Amazon says 204 for an absent object, and Google 404.
                raise

    def _call(self, method: str, limit: int = MAX_ANSWER, /, **arguments: Any) -> Any:
        # Retried here, not by boto3, which would repeat time-outs.
        return retrying(lambda: self._attempt(method, limit, arguments))

    def _attempt(self, method: str, limit: int, arguments: dict[str, Any]) -> Any:
        from botocore.exceptions import BotoCoreError, ClientError
        from botocore.parsers import ResponseParserError

        from storage.backends import boto

        try:
            with self._starting:
                if self._client is None:
                    self._client = boto.connect(self._settings, self._server)
            boto.answer_limit.set(limit)
            return getattr(self._client, method)(Bucket=self._name, **arguments)
        except ClientError as error:
            raise self._explain(error.response) from error
        except ResponseParserError as error:
            raise Unavailable(f"{self.place} does not answer as S3; check store.endpoint") from error
        except (BotoCoreError, ValueError, RuntimeError) as error:
            raise Unavailable(f"cannot use {self.place}: {one_line(error)}") from error

    def _explain(self, answer: Any) -> Unavailable:
        about = answer.get("ResponseMetadata", {})
        status, failure = about.get("HTTPStatusCode", 0), answer.get("Error", {})
        code = one_line(failure.get("Code") or status)
        message = f"{self.place} {_CAUSES.get(code, f'answered {code}')}"
        if failure.get("Message"):
            message += f" ({one_line(failure['Message'])})"
        if status in remote.BUSY_STATUSES or code in _BUSY + _SPOILT_ON_THE_WAY:
            return Transient(message)
        marker = about.get("HTTPHeaders", {}).get("x-amz-delete-marker") == "true"
        return Refused(message, code, status, marker)


def _sizes(pages: Iterator[Any]) -> dict[str, int]:
    """A folder, in a listing that has a delimiter, counts as an empty object."""
    sizes: dict[str, int] = {}
    for page in pages:
        sizes |= {item.get("Key", ""): item.get("Size", 0) for item in page.get("Contents", ())}
        sizes |= {item.get("Prefix", ""): 0 for item in page.get("CommonPrefixes", ())}
    return sizes


def _after_token(page: Any) -> dict[str, Any]:
    return {"ContinuationToken": page.get("NextContinuationToken")}


def _after_key(page: Any) -> dict[str, Any]:
    return {"Marker": page.get("NextMarker") or page.get("Contents", [{}])[-1].get("Key")}


def _after_version(page: Any) -> dict[str, Any]:
    return {"KeyMarker": page.get("NextKeyMarker"), "VersionIdMarker": page.get("NextVersionIdMarker")}
