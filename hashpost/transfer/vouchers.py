"""Keeping an account's own verdicts through an export and an import, and letting no other in.

Anybody can write a verdict or a keyword into a file. So an export puts a voucher beside each message that has
either: a keyed hash that only this account can make. It stands in the Maildir file's name or the mbox's
separator, and the message's bytes stay as they are.
"""

import base64
import hashlib
import hmac
from collections.abc import Callable

from msgspec.structs import replace

from delivery import headers, keywords
from hashpost.transfer.mail import Mail
from hashpost.transfer.marks import header_length
from storage.keys import Keys

Issue = Callable[[bytes, frozenset[str]], str]
PATTERN = "v[0-9a-f][a-z2-7]{24}"  # The keywords as bits, and the hash.

_RESERVED = [keyword.lower() for keyword in keywords.ALL]


def _disarmed(data: bytes) -> bytes:
    """`data` itself if it has no verdict. The header ends where a client ends it, however long it is."""
    end = header_length(data)
    header = headers.disarmed(data[:end])
    return data if data.startswith(header) else header + data[end:]


def _bit(flag: str) -> int:
    return 1 << _RESERVED.index(flag.lower()) if flag.lower() in _RESERVED else 0


def _allowed(flags: frozenset[str], bits: int) -> frozenset[str]:
    """Without those of the account's own keywords that `bits` does not name."""
    return frozenset(flag for flag in flags if not _bit(flag) & ~bits)


class Vouchers:
    def __init__(self, keys: Keys) -> None:
        self._key = keys.subkey("export vouchers")

    def _made(self, data: bytes, bits: int) -> str:
        keyed = hashlib.blake2b(bytes([bits]), key=self._key, digest_size=15)
        keyed.update(data)
        return f"v{bits:x}{base64.b32encode(keyed.digest()).decode().lower()}"

    def issue(self, data: bytes, flags: frozenset[str]) -> str:
        """Empty for a message that needs none."""
        bits = sum(set(map(_bit, flags)))
        return self._made(data, bits) if bits or _disarmed(data) is not data else ""

    def admitted(self, mail: Mail, is_held: Callable[[bytes], bool]) -> Mail:
        """`mail` without what this account did not say. A message that it holds already says nothing new."""
        bits = int(mail.voucher[1], 16) if mail.voucher else 0
        if mail.voucher and hmac.compare_digest(mail.voucher, self._made(mail.data, bits)):
            return replace(mail, flags=_allowed(mail.flags, bits))
        data = _disarmed(mail.data)
        data = mail.data if data is mail.data or is_held(mail.data) else data
        return replace(mail, data=data, flags=_allowed(mail.flags, 0))
