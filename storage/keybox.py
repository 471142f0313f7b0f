"""The key box: an account's private keys, sealed once for each password and recovery code.

The box is the rows of the partition `keys`. Everything here blocks, on Argon2 or on the store.
"""

import base64
import os
import threading
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Literal

import msgspec
from argon2.low_level import Type, hash_secret_raw

from storage import generations
from storage.backends.base import Backend
from storage.errors import AlreadyExists, Damaged, HashpostError, Invalid, LoginFailed, NewerFormat, is_later
from storage.keys import Keys, PublicKeys
from storage.limits import MAX_PASSWORD
from storage.names import space_of
from storage.sealing import Sealer

VERSION = 1
PARTITION = "keys"
Kind = Literal["password", "recovery"]


class Cost(msgspec.Struct, frozen=True):
    memory: int  # KiB
    passes: int
    lanes: int


FLOOR = Cost(memory=64 << 10, passes=3, lanes=1)
CEILING = Cost(memory=1 << 20, passes=16, lanes=16)
_LANES = 4
_MOST_TRIES = 16
_one_at_a_time = threading.Lock()  # A burst of logins must not take 64 MiB each.


class _Versioned(msgspec.Struct):
    version: int


class Salt(_Versioned):
    salt: bytes
    cost: Cost

    def stretch(self, secret: str, salt: bytes) -> bytes:
        text = unicodedata.normalize("NFC", secret).encode(errors="surrogatepass")
        cost = self.cost
        with _one_at_a_time:
            return hash_secret_raw(text, salt, cost.passes, cost.memory, cost.lanes, 32, Type.ID)

    def slot(self, kind: Kind, secret: str) -> str:
        return f"{kind}:{self.stretch(secret, self.salt)[:16].hex()}"


class _Contents(msgspec.Struct, omit_defaults=True):
    name: str
    keys: Keys
    retired: list[Keys] = []


class Opened(msgspec.Struct):
    name: str
    keys: Keys
    slot: str
    rows: dict[str, bytes]  # `salt`, `public` and the slot: enough to open the box again.
    flawed: bool = False  # It opened although `salt` or `public` is damaged.
    retired: Sequence[Keys] = ()  # The keys that rekeys have replaced, oldest first.

    @property
    def earlier(self) -> list[str]:
        return [keys.public.fingerprint for keys in self.retired]


def new_recovery_code() -> str:
    return canonical_code(base64.b32encode(os.urandom(20)).decode())


def canonical_code(typed: str) -> str:
    """A recovery code in groups of four, whatever its case and spacing, and with look-alike digits mended."""
    letters = "".join(filter(str.isalnum, typed.lower())).translate(str.maketrans("018", "olb"))
    return "-".join(letters[at : at + 4] for at in range(0, len(letters), 4))


def check_password(password: str) -> None:
    if not 0 < len(password) <= MAX_PASSWORD:
        raise Invalid(f"a password has 1 to {MAX_PASSWORD} characters")
    if any(unicodedata.category(c) == "Cs" or c in "\0\r\n" for c in password):
        raise Invalid("a password must be UTF-8 text without line breaks or NUL, which clients cannot send")


def new_salt() -> Salt:
    return Salt(VERSION, os.urandom(32), msgspec.structs.replace(FLOOR, lanes=_LANES))


def _read_salt(row: bytes) -> Salt:
    try:
        version = msgspec.msgpack.decode(row, type=_Versioned).version
        if is_later(version, VERSION):
            raise NewerFormat("the key box", version)
        salt = msgspec.msgpack.decode(row, type=Salt)
    except ValueError:
        raise Damaged("the key box's salt is malformed") from None
    # Cheap parameters would let the store guess the password from the slot we ask for. Dear ones hang us.
    bounds = zip(*map(msgspec.structs.astuple, (FLOOR, salt.cost, CEILING)), strict=True)
    if len(salt.salt) != 32 or not all(low <= value <= high for low, value, high in bounds):
        raise Damaged("the key box asks for Argon2 parameters outside the allowed range")
    return salt


def public_keys(rows: Mapping[str, bytes]) -> PublicKeys:
    try:
        return msgspec.msgpack.decode(rows["public"], type=PublicKeys)
    except (KeyError, ValueError):
        raise Damaged("the key box's public keys are missing or malformed") from None


def slot_of(salt: bytes, kind: Kind, secret: str) -> str:
    """The name that a secret's slot has in the box with this row for `salt`."""
    return _read_salt(salt).slot(kind, secret)


def _make_slot(salt: Salt, contents: _Contents, kind: Kind, secret: str) -> tuple[str, bytes]:
    slot, own_salt = salt.slot(kind, secret), os.urandom(32)
    sealer = Sealer(salt.stretch(secret, own_salt))
    return slot, own_salt + sealer.seal(f"{space_of(contents.name)}/{PARTITION}/{slot}", contents)


def _shared_rows(salt: Salt, contents: _Contents) -> dict[str, bytes]:
    rows = {"public": msgspec.msgpack.encode(contents.keys.public), "salt": msgspec.msgpack.encode(salt)}
    if contents.retired:
        rows[generations.FOLLOWS] = generations.follows(contents.keys, contents.retired)
    return rows


def put_and_read_back(backend: Backend, rows: Mapping[str, bytes]) -> None:
    backend.put_rows(PARTITION, rows)
    if backend.get_rows(PARTITION, list(rows)) != rows:
        raise Damaged("the store did not keep the key box as it was written")


def initialise(backend: Backend, name: str, password: str, code: str) -> tuple[Opened, dict[str, bytes]]:
    """Make an account's box. Returns it opened, and all its rows."""
    backend.enrol(password)
    if "salt" in backend.list_rows(PARTITION) or backend.list_rows("log") or generations.listed(backend):
        raise AlreadyExists(f"the store already has an account named {name}")
    salt, keys = new_salt(), Keys.generate()
    slot, box = _make_slot(salt, contents := _Contents(name, keys), "password", password)
    recovery, recovery_box = _make_slot(salt, contents, "recovery", code)
    shared = _shared_rows(salt, contents)
    # The account exists once `salt` does, so a creation that was cut short can be repeated.
    put_and_read_back(backend, {slot: box, recovery: recovery_box})
    backend.grant(slot, password)
    backend.grant(recovery, code)
    if backend.get_rows(PARTITION, ["salt"]):
        raise AlreadyExists(f"another device has just made an account named {name}")
    put_and_read_back(backend, shared)
    return Opened(name, keys, slot, {**shared, slot: box}), {**shared, slot: box, recovery: recovery_box}


def successor(opened: Opened, password: str) -> Opened:
    """A box with new keys that also holds the old ones, and that only this password opens. Writes nothing."""
    salt, contents = new_salt(), _Contents(opened.name, Keys.generate(), [*opened.retired, opened.keys])
    slot, box = _make_slot(salt, contents, "password", password)
    rows = _shared_rows(salt, contents) | {slot: box}
    return Opened(opened.name, contents.keys, slot, rows, retired=contents.retired)


def open_box(
    read: Callable[[Collection[str]], Mapping[str, bytes]],
    space: str,
    kind: Kind,
    secret: str,
    listed: Callable[[], Iterable[str]] = tuple,
    is_owner: Callable[[Keys], bool] = lambda keys: False,
) -> Opened:
    """Open the box whose rows `read` gives.

    `salt` only says which slot to ask for, and `public` follows from the keys. In case they are damaged, the
    slots that are `listed` are tried too. A creation that was cut short may have left one with other keys, so
    what such a slot holds must fit `public`, or else satisfy `is_owner`.
    """
    rows, salt = dict(read(["salt", "public"])), new_salt()
    refusal: HashpostError = LoginFailed()
    try:
        salt = _read_salt(rows["salt"]) if "salt" in rows else salt
    except Damaged as error:
        refusal = error

    def opened(slot: str, box: bytes, contents: _Contents, flawed: bool) -> Opened:
        flawed = flawed or not _is_public(rows, contents.keys)
        kept = _shared_rows(salt, contents) | ({} if flawed else rows) | {slot: box}
        return Opened(contents.name, contents.keys, slot, kept, flawed, contents.retired)

    slot = salt.slot(kind, secret)
    if (box := read([slot]).get(slot)) is not None:
        for contents in _contents(space, slot, box, secret, [salt]):
            return opened(slot, box, contents, flawed=False)
        other = "the recovery code, with `hashpost account recover`" if kind == "password" else "a password"
        raise Damaged(
            f"the key box's slot for this secret is damaged; log in on another device, or use {other}"
        )
    slots = read([slot for slot in listed() if slot.startswith(f"{kind}:")][:_MOST_TRIES])
    costs = {one.cost: one for one in (salt, new_salt())}.values()
    for slot, box in slots.items():
        for contents in _contents(space, slot, box, secret, costs):
            if _is_public(rows, contents.keys) or is_owner(contents.keys):
                return opened(slot, box, contents, flawed=True)
    raise refusal


def _contents(space: str, slot: str, box: bytes, secret: str, costs: Iterable[Salt]) -> Iterator[_Contents]:
    for cost in costs:
        with suppress(Damaged):
            sealer = Sealer(cost.stretch(secret, box[:32].ljust(32)))
            yield sealer.open(f"{space}/{PARTITION}/{slot}", box[32:], _Contents)


def _is_public(rows: Mapping[str, bytes], keys: Keys) -> bool:
    try:
        return public_keys(rows) == keys.public
    except Damaged:
        return False


def add_slot(backend: Backend, opened: Opened, kind: Kind, secret: str) -> tuple[str, bytes]:
    contents = _Contents(opened.name, opened.keys, list(opened.retired))
    slot, box = _make_slot(_read_salt(opened.rows["salt"]), contents, kind, secret)
    put_and_read_back(backend, {slot: box})
    backend.grant(slot, secret)
    return slot, box


def remove_slot(backend: Backend, slot: str) -> None:
    backend.delete_rows(PARTITION, [slot])
    backend.revoke(slot)
