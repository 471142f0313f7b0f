"""A device code: what another device needs to find an account, encrypted under the account's password.

    "hashpost1-" | base32( salt (16) | secret box( zlib( msgpack `Contents` ) ) )

The key is Argon2id of the password, at the key box's cost.
"""

import base64
import os
import re
import zlib
from pathlib import Path
from typing import Any

import msgspec
from nacl.exceptions import CryptoError
from nacl.secret import SecretBox

from delivery.settings import DeliverySettings
from hashpost.settings import Settings
from storage import keybox
from storage.errors import Invalid, NewerFormat

VERSION = 1
SHARED = (
    "store",
    *(name for name in Settings.__struct_fields__ if name in DeliverySettings.__struct_fields__),
)

_FORM = re.compile(r"hashpost([0-9]{1,4})-([a-z2-7]+)")
_COST = keybox.Cost(memory=64 << 10, passes=3, lanes=4)
_SALT = 16
_LARGEST_FILE = 32 << 10  # A larger one is a system's bundle, which the other device has too.
_LARGEST = 1 << 20


class Contents(msgspec.Struct):
    account: str
    fingerprint: str
    settings: dict[str, Any]  # As in the file. In place of a certificate file's path are its bytes.
    earlier: list[str] = []  # The account's fingerprints before its rekeys.


def shared(settings: Settings) -> dict[str, Any]:
    """Those that differ from their defaults."""
    defaults = Settings()
    names = (name for name in SHARED if getattr(settings, name) != getattr(defaults, name))
    return {name: _portable(getattr(settings, name)) for name in names}


def _portable(value: object) -> object:
    if isinstance(value, Path):
        return value.read_bytes() if value.stat().st_size <= _LARGEST_FILE else str(value)
    if not isinstance(value, msgspec.Struct):
        return value
    kind = value.__struct_config__
    fields = ((field, getattr(value, field.name)) for field in msgspec.structs.fields(value))
    given = {field.name: _portable(one) for field, one in fields if one != field.default}
    return ({kind.tag_field: kind.tag} if kind.tag_field else {}) | given


def _box(password: str, salt: bytes) -> SecretBox:
    return SecretBox(keybox.Salt(VERSION, salt, _COST).stretch(password, b"hashpost device code" + salt))


def sealed(contents: Contents, password: str) -> str:
    salt = os.urandom(_SALT)
    data = salt + _box(password, salt).encrypt(zlib.compress(msgspec.msgpack.encode(contents)))
    return f"hashpost{VERSION}-{base64.b32encode(data).decode().lower().rstrip('=')}"


def unpacked(code: str) -> bytes:
    """Case, quotes, and the line breaks that a terminal or a message puts in do not matter."""
    form = _FORM.fullmatch(re.sub(r"[\s\u200b\ufeff]", "", code).strip("\"'`").lower())
    if not form:
        raise Invalid(
            "that is not a device code; `hashpost device invite` makes one, which starts with hashpost"
        )
    if int(form[1]) > VERSION:
        raise NewerFormat("the code", int(form[1]))
    try:
        return base64.b32decode(form[2].upper() + "=" * (-len(form[2]) % 8))
    except ValueError:
        raise Invalid("the code is cut short; copy all of it") from None


def opened(code: str, password: str) -> Contents:
    data = unpacked(code)
    try:
        packed = _box(password, data[:_SALT]).decrypt(data[_SALT:])
    except (CryptoError, ValueError):
        raise Invalid(
            "wrong password, or the code is not whole; it opens only with the password that it was made with"
        ) from None
    try:
        contents = msgspec.msgpack.decode(zlib.decompressobj().decompress(packed, _LARGEST), type=Contents)
    except (zlib.error, msgspec.DecodeError):
        raise Invalid("the code is malformed; make another") from None
    contents.settings = {name: value for name, value in contents.settings.items() if name in SHARED}
    return contents
