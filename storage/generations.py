"""Where each set of an account's keys has its objects.

The first keys use the account's space as it is. Each rekey begins a *generation* in the same space, under
names that no device with earlier keys lists, so that none of its repairs or collections can touch them. Mail
from before a rekey stays where it is until it has been sealed again; its packs are called *carried*.
"""

import hashlib
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from threading import Event

from nacl.exceptions import BadSignatureError
from nacl.signing import VerifyKey

from storage.backends.base import KEY_BOX, Backend, Usage
from storage.errors import Damaged
from storage.keys import Keys, PublicKeys

INDEX = "generations"  # A partition with a row for each.
# That row, as a row of the generation's key box. It is kept and repaired like the others.
FOLLOWS = "follows"

_ID = re.compile("[0-9a-f]{16}")
_PACK = re.compile("[0-9a-f]{1,64}")
_CARRIED = re.compile(r"([0-9a-f]+)-(0|[1-9][0-9]{0,5})")
_CARRIED_BLOB = re.compile(rf"blob/{_CARRIED.pattern}(\.\d+|)")
_SIGNATURE = 64


def id_of(public: PublicKeys) -> str:
    return hashlib.blake2b(public.identity, digest_size=8, person=b"hashpost gen 1").hexdigest()


def _statement(generation: str) -> bytes:
    return b"hashpost generation 1\0" + generation.encode()


def follows(keys: Keys, retired: Sequence[Keys]) -> bytes:
    """A signature by each earlier identity. A thief can sign too, so it only says where to look."""
    return b"".join(old.identity.sign(_statement(id_of(keys.public))).signature for old in retired)


def listed(root: Backend) -> list[str]:
    return [key for key in root.list_rows(INDEX) if _ID.fullmatch(key)]


def successors(root: Backend, public: PublicKeys) -> list[str]:
    """The generations that a holder of these keys has begun."""
    found, key = [], VerifyKey(public.identity)
    for generation, row in root.get_rows(INDEX, listed(root)).items():
        for at in range(0, len(row) - _SIGNATURE + 1, _SIGNATURE):
            with suppress(BadSignatureError):
                key.verify(_statement(generation), row[at : at + _SIGNATURE])
                found.append(generation)
                break
    return sorted(found)


def carried(pack: str, number: int) -> str:
    """What a pack of the generation with this number is called in all later ones."""
    return pack if origin(pack) else f"{pack}-{number}"


def can_name(pack: str, number: int) -> bool:
    """Whether the generation with this number can have a pack of this name. A thief may have made one up."""
    found = origin(pack)
    return bool(_PACK.fullmatch(found[0] if found else pack)) and (not found or found[1] < number)


def origin(pack: str) -> tuple[str, int] | None:
    """Undoes `carried`."""
    return (found[1], int(found[2])) if (found := _CARRIED.fullmatch(pack)) else None


def root_of(backend: Backend) -> Backend:
    return backend.root if isinstance(backend, Generation) else backend


def of(backend: Backend, keys: Keys, retired: Sequence[Keys]) -> Backend:
    """The objects of these keys, in the space that `backend` is a part of."""
    root = root_of(backend)
    return Generation(root, id_of(keys.public), retired) if retired else root


def retired_in(backend: Backend) -> Sequence[Keys]:
    return backend.retired if isinstance(backend, Generation) else ()


def earlier(backend: Backend, number: int) -> tuple[Backend, Keys]:
    if number >= len(retired := retired_in(backend)):
        raise Damaged("a pack is said to be of a generation that the account has not had")
    return of(backend, retired[number], retired[:number]), retired[number]


class Generation(Backend):
    """A carried pack has its blobs in an earlier generation, and its summary in this one."""

    def __init__(self, root: Backend, generation: str, retired: Sequence[Keys] = ()) -> None:
        self.root, self.id, self.retired = root, generation, retired
        self._folder = f"{generation}/"
        self._earlier = [f"{id_of(keys.public)}/" if number else "" for number, keys in enumerate(retired)]

    def _blob(self, name: str) -> str:
        if (found := _CARRIED_BLOB.fullmatch(name)) and int(found[2]) < len(self._earlier):
            return f"{self._earlier[int(found[2])]}blob/{found[1]}{found[3]}"
        return self._folder + name

    def _partition(self, partition: str) -> str:
        return f"{partition}.{self.id}"

    def put_blob(self, name: str, data: bytes) -> None:
        self.root.put_blob(self._blob(name), data)

    def get_blob(self, name: str, start: int = 0, length: int | None = None) -> bytes:
        return self.root.get_blob(self._blob(name), start, length)

    def delete_blobs(self, names: Collection[str]) -> None:
        self.root.delete_blobs([self._blob(name) for name in names])

    def _list(self, folder: str, prefix: str) -> dict[str, int]:
        return {name[len(folder) :]: size for name, size in self.root.list_blobs(folder + prefix).items()}

    def list_blobs(self, prefix: str) -> dict[str, int]:
        found = self._list(self._folder, prefix)
        if not (self._earlier and "blob/".startswith(prefix[:5])):
            return found
        start = re.split("[-.]", prefix[5:])[0]
        packs = {name.removeprefix("summary/") for name in self._list(self._folder, f"summary/{start}")}
        for number in {old[1] for old in map(origin, packs) if old and old[1] < len(self._earlier)}:
            for blob, size in self._list(self._earlier[number], f"blob/{start}").items():
                old, dot, segment = blob.removeprefix("blob/").partition(".")
                pack = f"{old}-{number}"
                if pack in packs and (name := f"blob/{pack}{dot}{segment}").startswith(prefix):
                    found[name] = size
        return found

    @staticmethod
    def _has_index(partition: str, keys: Collection[str]) -> bool:
        return partition == KEY_BOX and FOLLOWS in keys

    def put_rows(self, partition: str, rows: Mapping[str, bytes]) -> None:
        own = dict(rows)
        index = own.pop(FOLLOWS) if self._has_index(partition, rows) else None
        self.root.put_rows(self._partition(partition), own)
        if index is not None:  # Last, since it is what makes the others count.
            self.root.put_rows(INDEX, {self.id: index})

    def get_rows(self, partition: str, keys: Collection[str]) -> dict[str, bytes]:
        found = self.root.get_rows(self._partition(partition), [key for key in keys if key != FOLLOWS])
        if self._has_index(partition, keys):
            for row in self.root.get_rows(INDEX, [self.id]).values():
                found[FOLLOWS] = row
        return found

    def list_rows(self, partition: str) -> list[str]:
        keys = self.root.list_rows(self._partition(partition))
        return sorted({*keys, *self.get_rows(KEY_BOX, [FOLLOWS])}) if partition == KEY_BOX else keys

    def delete_rows(self, partition: str, keys: Collection[str]) -> None:
        if self._has_index(partition, keys):
            self.root.delete_rows(INDEX, [self.id])
        self.root.delete_rows(self._partition(partition), [key for key in keys if key != FOLLOWS])

    def purge_rows(self, partition: str, keys: Collection[str]) -> None:
        self.root.purge_rows(self._partition(partition), keys)

    def wait_rows(self, partition: str, known: Sequence[str], poll: float, wake: Event) -> list[str] | None:
        return self.root.wait_rows(self._partition(partition), known, poll, wake)

    # The quota and the logins are the whole space's.

    def usage(self) -> Usage | None:
        return self.root.usage()

    def enrol(self, secret: str) -> None:
        self.root.enrol(secret)

    def sign_in(self, secret: str) -> None:
        self.root.sign_in(secret)

    def grant(self, slot: str, secret: str) -> None:
        self.root.grant(slot, secret)

    def revoke(self, slot: str) -> None:
        self.root.revoke(slot)

    def evict(self, secret: str) -> None:
        self.root.evict(secret)

    def granted(self, slot: str) -> bytes | None:
        return self.root.granted(slot)

    def keep_logins(
        self, own: str, slots: Mapping[str, bytes | None], spare: Sequence[str]
    ) -> list[str] | None:
        return self.root.keep_logins(own, slots, spare)
