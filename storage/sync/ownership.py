"""Whether the space that the settings lead to is this account's. Nothing is written to one that is not.

A space that has lost everything looks like a disk that is not mounted or a prefix that is mistyped, and one
with a key box that does not open looks like another account of the same name. So neither is ever repaired.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress

from storage import generations, keybox
from storage.backends.base import Backend
from storage.errors import Damaged, NotFound, NotInStore, Superseded
from storage.keys import Keys
from storage.log import checkpoints
from storage.log.checkpoints import HEAD, PARTITION
from storage.replica.replica import Replica
from storage.sealing import Sealer, store_sealer
from storage.sync import endings, slots

_SAMPLE = 16


def ways_back(name: str) -> str:
    return (
        "If the account was left behind in an earlier store, put that setting back and run"
        f" `hashpost store move {name} FILE`. If its store has lost it for good, run"
        f" `hashpost store reseed {name}` to fill this one from this device."
    )


def absent(name: str) -> NotInStore:
    remedy = f"Mount its disk, or correct the `store` setting. {ways_back(name)}"
    return NotInStore(f"the store has no trace of account {name}", remedy)


def elsewhere(name: str, host: str) -> NotInStore:
    remedy = f"If it was moved there, run `hashpost sync {name}`. {ways_back(name)}"
    return NotInStore(f"this device has not found account {name} at {host}", remedy)


def foreign(name: str) -> NotInStore:
    return NotInStore(
        f"the store's account {name} is not the one on this device",
        "To keep this device's, correct the `store` setting. To use the store's, log in with its password.",
    )


def opens_anything(backend: Backend, sealer: Sealer, listing: Sequence[str] | None = None) -> bool:
    """Whether any of a few objects of each kind was sealed with this key."""
    keys = backend.list_rows(PARTITION) if listing is None else listing
    if endings.found(backend, sealer, keys):
        return True
    for key, row in backend.get_rows(PARTITION, {*keys[:_SAMPLE], *keys[-_SAMPLE:]}).items():
        with suppress(Damaged):
            sealer.open_frame(f"{PARTITION}/{key}", row)
            return True
    for prefix in ("summary/", checkpoints.PREFIX):
        for name in list(backend.list_blobs(prefix))[:_SAMPLE]:
            with suppress(Damaged, NotFound):
                sealer.open_frame(name, backend.get_blob(name))
                return True
    return False


def has_strangers(backend: Backend, keys: Keys) -> bool:
    """Whether another generation of the space has keys that these neither are nor have replaced."""
    root, retired = generations.root_of(backend), generations.retired_in(backend)
    if set(generations.listed(root)) - {generations.id_of(one.public) for one in (*retired, keys)}:
        return True
    with suppress(Damaged):
        return (
            bool(retired)
            and keybox.public_keys(root.get_rows(keybox.PARTITION, ["public"])) != retired[0].public
        )
    return False


class Ownership:
    """Says whether the space is the account's. `rows` is the device's copy of the key box."""

    def __init__(self, replica: Replica, backend: Backend, keys: Keys, name: str) -> None:
        self._replica, self._backend, self._keys, self._name = replica, backend, keys, name
        self._sealer = store_sealer(keys)
        self.rekeying = False  # The log is read past its end.
        self.rows: Mapping[str, bytes] = {}
        self.refusal: NotInStore | None = None  # From a store that does not even let the account look.
        self.waived = False  # The user has asked for the space to be filled.
        self._proven = False

    def require(self) -> None:
        """Before a write. Each look at the log renews the proof."""
        if not self._proven:
            self.listing()

    def listing(self, known: list[str] | None = None) -> list[str]:
        """The rows of the log, once they are known to be this account's. Raises `NotInStore`."""
        self._proven = False
        if self.refusal:
            raise self.refusal.with_traceback(None)
        with self._replica.reading() as reader:
            ended, attempt = reader.meta(endings.ENDED), reader.meta(endings.ATTEMPT)
        if ended and not self.rekeying:
            raise Superseded(self._name, own=ended == endings.HERE)
        listing = self._backend.list_rows(PARTITION) if known is None else known
        # A rekey of this device's own that stopped short of its key box has replaced nothing.
        others = endings.found(self._backend, self._sealer, listing) - {attempt}
        if not self.rekeying and ((own := bool(attempt) and attempt in self._successors()) or others):
            raise self.end(own)
        if not (self.waived or self.has_trace(listing)):
            raise absent(self._name)
        self._proven = True
        return listing

    def _successors(self) -> list[str]:
        return generations.successors(generations.root_of(self._backend), self._keys.public)

    def end(self, own: bool = False) -> Superseded:
        """Write nothing more under these keys."""
        self._proven = False
        with self._replica.writing() as tx:
            tx.set_meta(endings.ENDED, endings.HERE if own else endings.ELSEWHERE)
        return Superseded(self._name, own)

    def has_trace(self, listing: list[str]) -> bool:
        """Raises `NotInStore` if the space is another account's."""
        ledger = self._replica.ledger()
        sent = {*ledger.batches, *(stamp + HEAD for stamp in ledger.checkpoints)}
        if not sent.isdisjoint(listing):
            return True
        with self._replica.reading() as reader:
            ours = {**self.rows, **slots.rows(reader)}
        box = self._backend.get_rows(keybox.PARTITION, self._backend.list_rows(keybox.PARTITION))
        if box.items() & ours.items() or opens_anything(self._backend, self._sealer, listing):
            return True
        if self._successors():
            if not self.rekeying:
                raise self.end()
            return True
        if box or (listing and ours) or has_strangers(self._backend, self._keys):
            raise foreign(self._name)
        # With nothing that should be there, nothing is missing.
        return not (ours or ledger.folded or sent - {ledger.unsent and ledger.unsent.stamp})
