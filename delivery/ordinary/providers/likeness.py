"""When two messages are the same mail.

Bytes do not decide it. Servers and clients add fields of their own to the mail that they keep, and change its
line ends, so a message differs after a provider's migration, or when it was imported from an mbox.
"""

import hashlib
import re
from collections.abc import Iterable

from delivery.wire.addresses import tag
from storage.account import Account
from storage.errors import HashpostError
from storage.mime.headers import fields, header_end
from storage.replica import listing
from storage.threads import in_thread

_TELLING = frozenset(
    {"message-id", "date", "from", "sender", "reply-to", "to", "cc", "subject", "content-type", "list-id"}
)
_QUOTED_FROM = re.compile(rb"\n>+From ")
_SLACK = 16 << 10  # By which added fields may change the size of a message.
_MOST_COMPARED = 200
_BLOCK = 4 << 20


class Likeness:
    """Blocks. `blocks[0]` holds the whole header."""

    def __init__(self, blocks: list[bytes]) -> None:
        end = header_end(blocks[0])
        self.header, self.size = blocks[0][:end], sum(map(len, blocks))
        self._told, self._hops = _told(self.header)
        self._body = _digest([blocks[0][end:], *blocks[1:]])

    @property
    def token(self) -> str:
        """Two deliveries of one message differ in their Received fields, and are both kept."""
        told = _digest([*(b"%d:%s" % (len(one), one) for one in (*self._told, *self._hops))])
        return tag("fetched", told.hex(), self._body.hex())

    def _may_be(self, header: bytes) -> bool:
        """fetchmail puts a Received field of its own on top."""
        told, hops = _told(header)
        return told == self._told and hops[len(hops) - len(self._hops) :] == self._hops

    async def is_held(self, account: Account) -> bool:
        """Whether the account has this mail by another way than fetching, such as an import."""
        ids = (field.value.decode("latin-1") for field in fields(self.header) if field.name == "message-id")
        message_id, slack = next(ids, ""), _SLACK + self.size // 16
        sizes = range(self.size - slack, self.size + slack)
        found = await account.read(lambda reader: listing.arrivals(reader, message_id, sizes, _MOST_COMPARED))
        for number in await in_thread(lambda: [one for one, header in found.items() if self._may_be(header)]):
            blocks, at = [], len(found[number])
            try:
                while block := await account.content(number, at, at + _BLOCK):
                    blocks.append(block)
                    at += len(block)
            except HashpostError:
                if account.peek(lambda reader: reader.is_described(number)) and not account.problems():  # noqa: B023
                    raise  # The store is out of reach. If it has lost the message, this copy is welcome.
                continue
            if await in_thread(_digest, blocks) == self._body:
                return True
        return False


def _told(header: bytes) -> tuple[list[bytes], list[bytes]]:
    """The fields that the author wrote, and the Received fields."""
    found = [
        (field.name, b" ".join(field.value.split()))
        for field in fields(header)
        if field.name in _TELLING or field.name == "received"
    ]
    told = [name.encode() + b":" + value for name, value in found if name != "received"]
    return told, [value for name, value in found if name == "received"]


def _digest(blocks: Iterable[bytes]) -> bytes:
    """Without regard to line ends, empty lines at the end, and an mbox's quoting of "From "."""
    digest, rest = hashlib.sha256(), b"\n"
    for block in blocks:
        text = rest + block.replace(b"\r", b"")
        cut = len(text[: text.rfind(b"\n")].rstrip(b"\n"))
        digest.update(_QUOTED_FROM.sub(b"\nFrom ", text[:cut]))
        rest = text[cut:]
    digest.update(_QUOTED_FROM.sub(b"\nFrom ", rest).rstrip(b"\n"))
    return digest.digest()
