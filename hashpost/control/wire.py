"""The control protocol: frames of a 4-byte big-endian length and a msgpack record.

The daemon opens with `Hello`. The command sends one `Request`, and gets any number of `Progress` and `Note`
records, then `Done` or `Failed`. Hanging up cancels the operation.
"""

import contextlib
import os
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec

from storage.errors import Invalid

VERSION = 1
MAX_REQUEST = 16 << 20
SOCKET_NAME = "control.sock"
_MAX_SOCKET_PATH = 100  # sun_path holds 104 bytes on macOS and 108 on Linux.


class Hello(msgspec.Struct, tag=True):
    version: int


class Request(msgspec.Struct, tag=True):
    operation: str
    arguments: dict[str, msgspec.Raw]


class Progress(msgspec.Struct, tag=True):
    label: str
    done: int
    total: int | None


class Note(msgspec.Struct, tag=True):
    text: str


class Done(msgspec.Struct, tag=True):
    result: msgspec.Raw


class Failed(msgspec.Struct, tag=True):
    message: str


Reply = Progress | Note | Done | Failed
Emit = Callable[[Reply], None]


def encode(value: object) -> bytes:
    try:
        return msgspec.msgpack.encode(value, enc_hook=_encode_path)
    except UnicodeEncodeError:
        raise Invalid("an argument is not valid UTF-8 text") from None


def decode(data: bytes | msgspec.Raw, kind: Any) -> Any:
    return msgspec.msgpack.decode(data, type=kind, dec_hook=lambda _, path: Path(os.fsdecode(path)))


def _encode_path(value: object) -> bytes:
    # The daemon has another working directory, and a file's name need not be UTF-8.
    if isinstance(value, Path):
        return os.fsencode(value.absolute())
    raise NotImplementedError(type(value))


def printable(text: str) -> str:
    """`text` without the lone surrogates that stand for odd bytes in file names."""
    return text.encode(errors="replace").decode()


def connect(data_dir: Path) -> socket.socket:
    path = data_dir / SOCKET_NAME
    connection = socket.socket(socket.AF_UNIX)
    try:
        if len(os.fsencode(path)) <= _MAX_SOCKET_PATH:
            connection.connect(str(path))
        else:
            with contextlib.chdir(data_dir):
                connection.connect(SOCKET_NAME)
    except OSError:
        connection.close()
        raise
    return connection
