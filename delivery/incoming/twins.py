"""The message as a device of the first release files it: under a verdict, with the header otherwise as sent.

An entry's id follows from its bytes. Where this release changes the header, it must therefore remove that
device's entry, or the user would have both.
So must a message that comes again under a stronger seal.
"""

from collections.abc import Iterator

from delivery import headers
from delivery.wire.addresses import Address
from storage.mime.summary import new_digest


class Twins:
    def __init__(self, sent: bytes, filed: bytes, signer: Address | None, contact: str | None) -> None:
        """`sent` and `filed` are the header before and after its verdict. Without `signer` there are none."""
        fields = [headers.verdict(str(signer), matches, contact) for matches in (True, False) if signer]
        variants = [headers.stamped(field, sent) for field in fields]
        self._filed = filed
        self._digests = [] if filed in variants else [new_digest(header) for header in variants]

    def also(self, header: bytes) -> None:
        """Before anything is fed."""
        if header != self._filed:
            self._digests.append(new_digest(header))

    def feed(self, block: bytes) -> bytes:
        for digest in self._digests:
            digest.update(block)
        return block

    def fed(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        return map(self.feed, blocks)

    def digests(self) -> list[bytes]:
        return [digest.digest() for digest in self._digests]
