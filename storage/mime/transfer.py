"""Undoing content transfer encodings (RFC 2045 §6), piece by piece so that no part is ever held whole."""

import binascii
import re

IDENTITY = frozenset({"7bit", "8bit", "binary"})
ENCODED = frozenset({"base64", "quoted-printable"})

_ALPHABET = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/="
_NOT_BASE64 = bytes(set(range(256)).difference(_ALPHABET))
_PADDING = re.compile(rb"=+")
_TRAILING_SPACE = re.compile(rb"(?<![ \t])[ \t]++(?=\r?\n)")
_STRAY_EQUALS = re.compile(rb"=(?![0-9A-Fa-f]{2}|\r?\n)")
_LONGEST_LINE = 1 << 16


class Decoder:
    """Passes bytes through. Like its subclasses, it never raises on damaged input."""

    def feed(self, data: bytes, last: bool = False) -> bytes:
        return data


class _Base64(Decoder):
    _held = b""

    def feed(self, data: bytes, last: bool = False) -> bytes:
        # Padding in the middle starts a new run: some senders encode each line or block alone.
        *runs, tail = _PADDING.split(self._held + data.translate(None, _NOT_BASE64))
        cut = len(tail) if last else len(tail) & ~3
        self._held = tail[cut:]
        runs.append(tail[:cut])
        return b"".join(
            [binascii.a2b_base64((run[:-1] if len(run) & 3 == 1 else run) + b"==") for run in runs]
        )


class _QuotedPrintable(Decoder):
    _held = b""

    def feed(self, data: bytes, last: bool = False) -> bytes:
        data = self._held + data
        cut = len(data) if last else data.rfind(b"\n") + 1
        if len(data) - cut > _LONGEST_LINE:
            escape = data.find(b"=", len(data) - 2)
            cut = len(data) if escape < 0 else escape
        data, self._held = data[:cut], data[cut:]
        if b" \r\n" in data or b" \n" in data or b"\t\r\n" in data or b"\t\n" in data:
            data = _TRAILING_SPACE.sub(b"", data)  # RFC 2045 §6.7 (3)
        if last:
            data = data.rstrip(b" \t").removesuffix(b"=")
        return binascii.a2b_qp(_STRAY_EQUALS.sub(b"=3D", data))


def decoder(encoding: str) -> Decoder:
    if encoding == "base64":
        return _Base64()
    return _QuotedPrintable() if encoding == "quoted-printable" else Decoder()


def decode(data: bytes, encoding: str) -> bytes:
    return decoder(encoding).feed(data, last=True)
