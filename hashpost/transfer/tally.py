"""Which messages an account has already, so that an import adds only what is new."""

from collections import Counter
from collections.abc import Iterable, Sequence

import msgspec

from storage.account import Reader, Writer
from storage.replica import listing
from storage.replica.operations import random_id

SIZES = "import sizes"  # What servers gave as the size of a message, where that was not its size.

_SPECIAL = ("Sent", "Drafts", "Trash", "Junk", "Archive")


class Tally:
    """Each message in a folder stands for one in the source, so copies within the source are all kept."""

    def __init__(self, reader: Reader, *, by_likeness: bool) -> None:
        self._unmatched: dict[str, Counter[bytes]] = {}
        self._digests: dict[tuple[int, int, str], bytes] = {}
        self.sizes: set[int] = set()  # A message of another size need not be hashed to be known as new.
        self._claimed: dict[bytes, set[int]] = {}
        boxes = reader.mailboxes().values()
        self._special = {use[1:]: box.name for box in boxes for use in box.use.split() if use[1:] in _SPECIAL}
        for record in reader.records(SIZES).values() if by_likeness else ():
            for digest, size in msgspec.msgpack.decode(record, type=list[tuple[bytes, int]]):
                self._claimed.setdefault(digest, set()).add(size)
        for box in boxes:
            unmatched = self._unmatched[box.name] = Counter()
            for digest, received, size, message_id in listing.likenesses(reader, box.id):
                unmatched[digest] += 1
                self.sizes.add(size)
                for one in {size, *self._claimed.get(digest, ())} if by_likeness and message_id else ():
                    likeness = (received, one, message_id)
                    # Two messages that look alike and differ have to be told apart by their bytes.
                    self._digests[likeness] = digest if self._digests.get(likeness, digest) == digest else b""

    def home(self, folder: str) -> str:
        """The account's name for a source's folder. It may have renamed Sent, and takes no new `..`."""
        if folder in self._unmatched:
            return folder
        levels = (level.replace(".", "_") if level in (".", "..") else level for level in folder.split("/"))
        return self._special.get(folder) or "/".join(levels)

    def holds(self, digest: bytes) -> bool:
        """In any folder, matched or not."""
        return any(digest in unmatched for unmatched in self._unmatched.values())

    def match(self, folder: str, digest: bytes) -> bool:
        """Whether the folder has such a message that has not been matched yet."""
        unmatched = self._unmatched.get(self.home(folder))
        if not unmatched or not unmatched[digest]:
            return False
        unmatched[digest] -= 1
        return True

    def match_any(self, folders: Iterable[str], digests: Sequence[bytes]) -> bytes | None:
        """The digest of the one message that is matched."""
        return next((digest for folder in folders for digest in digests if self.match(folder, digest)), None)

    def match_likeness(self, folder: str, received: int, size: int, message_id: str) -> bool:
        """The same without the message's bytes, which spares a resumed import its downloads."""
        return self.match(folder, self._digests.get((received, size, message_id), b""))

    def keep_sizes(self, writer: Writer, claims: Iterable[tuple[bytes, int]]) -> None:
        """Exchange only estimates RFC822.SIZE. Its estimate is what the next run will be told."""
        if new := [
            (digest, size) for digest, size in set(claims) if size not in self._claimed.get(digest, ())
        ]:
            writer.put_record(SIZES, random_id(), msgspec.msgpack.encode(new))
