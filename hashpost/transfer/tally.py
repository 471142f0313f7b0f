"""Which messages an account has already, so that an import adds only what is new."""

from collections import Counter

from storage.account import Reader
from storage.replica import listing


class Tally:
    """Each message in a folder stands for one in the source, so copies within the source are all kept."""

    def __init__(self, reader: Reader, *, by_likeness: bool) -> None:
        self._unmatched: dict[str, Counter[bytes]] = {}
        self._digests: dict[tuple[int, int, str], bytes] = {}
        for box in reader.mailboxes().values():
            unmatched = self._unmatched[box.name] = Counter()
            for digest, received, size, message_id in listing.likenesses(reader, box.id):
                unmatched[digest] += 1
                if by_likeness and message_id:
                    likeness = (received, size, message_id)
                    # Two messages that look alike and differ have to be told apart by their bytes.
                    self._digests[likeness] = digest if self._digests.get(likeness, digest) == digest else b""

    def match(self, folder: str, digest: bytes) -> bool:
        """Whether the folder has such a message that has not been matched yet."""
        unmatched = self._unmatched.get(folder)
        if not unmatched or not unmatched[digest]:
            return False
        unmatched[digest] -= 1
        return True

    def match_likeness(self, folder: str, received: int, size: int, message_id: str) -> bool:
        """The same without the message's bytes, which spares a resumed import its downloads."""
        return self.match(folder, self._digests.get((received, size, message_id), b""))
