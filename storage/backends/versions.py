"""Making deletions final in a bucket that keeps the earlier versions of its objects."""

from collections.abc import Collection
from contextlib import suppress

from storage.backends.bucket import BadListing, Bucket, Refused, Version
from storage.errors import Unavailable


def purge(bucket: Bucket, folder: str, names: Collection[str]) -> None:
    """Delete all versions of those objects that are deleted. Raises `Unavailable` if some stay.

    An object that exists is left alone with its history, so a server that ignores the version in a
    request cannot be made to delete anything that is in use.
    """
    keys = {folder + name for name in names}
    try:
        found = _of_deleted(bucket, folder, keys)
    except BadListing:
        return  # The service does not know what versions are.
    except Refused as error:
        # The key to a bucket without versions needs no right to list them.
        samples = [*keys, *(folder + name for name in bucket.sizes(folder))] if error.status == 403 else []
        if any(map(bucket.is_versioned, samples)):
            raise Unavailable(f"{bucket.place} does not let this key list versions") from None
        return
    if contents := [version for version in found if not version.marker]:
        with suppress(Refused):
            _delete(bucket, contents)
        found = _of_deleted(bucket, folder, keys)
        if not all(version.marker for version in found):
            raise Unavailable(f"{bucket.place} does not let this key delete versions")
    # Last, since a version comes back to life when the marker above it goes.
    with suppress(Refused):
        _delete(bucket, found)


def _of_deleted(bucket: Bucket, folder: str, keys: set[str]) -> list[Version]:
    versions = [version for version in bucket.versions(folder) if version.key in keys]
    existing = {version.key for version in versions if version.current and not version.marker}
    return [version for version in versions if version.key not in existing]


def _delete(bucket: Bucket, versions: list[Version]) -> None:
    for version in versions:
        if version.id:
            bucket.delete_one(version.key, version.id)
