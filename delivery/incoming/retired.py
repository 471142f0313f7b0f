"""The drop boxes of an account's earlier keys. An office of the first release never closes them."""

from pathlib import Path

from delivery.incoming.boxes import Box, LocalBox, RetiredBox
from delivery.incoming.collection import Collector
from delivery.state import rekeys
from delivery.transport.client import OfficeClient
from delivery.transport.dropbox import LocalPost
from delivery.transport.tasks import Tasks
from delivery.wire.addresses import LOCAL
from delivery.wire.records import revocations
from storage.account import Account
from storage.errors import Problem


class RetiredBoxes:
    def __init__(
        self, account: Account, client: OfficeClient, local: LocalPost, folder: Path, tasks: Tasks
    ) -> None:
        self._account, self._client, self._local, self._folder, self._tasks = (
            account,
            client,
            local,
            folder,
            tasks,
        )
        self.revocations = revocations(rekeys.line(account))
        self.predecessor = self.revocations[-1].signed if self.revocations else None
        self.collectors: dict[tuple[int, str], Collector] = {}  # By the key's place in the line, and domain.

    def follow(self, domains: set[str]) -> list[Collector]:
        """`domains` are where the account collects now. Returns the new collectors, for starting."""
        wanted = set()
        for place, revocation in enumerate(self.revocations):
            rekey = self._account.peek(lambda reader: rekeys.REKEYS.get(reader, revocation.fingerprint))  # noqa: B023
            wanted |= {(place, domain) for domain in domains if rekey is None or domain in rekey.offices}
        for gone in self.collectors.keys() - wanted:
            self._tasks.start(self.collectors.pop(gone).stop())
        new = {
            each: Collector(self._account, self._folder, self._box(*each))
            for each in sorted(wanted - self.collectors.keys())
        }
        self.collectors |= new
        return list(new.values())

    def _box(self, place: int, domain: str) -> Box:
        revocation, old, new = self.revocations[place], self._account.retired[place], self._account.keys
        if domain == LOCAL:
            return LocalBox(self._local, revocation, lambda: None)
        before = self.revocations[place - 1].signed if place else None
        return RetiredBox(
            self._account.reactor, self._client, old.identity, new.identity, revocation, before, domain
        )

    def preempted(self) -> list[str]:
        """The offices at which somebody else has revoked a key first."""
        boxes = [collector.box for collector in self.collectors.values()]
        return sorted({box.place for box in boxes if isinstance(box, RetiredBox) and box.preempted})

    def problems(self) -> list[Problem]:
        remedy = "Hashpost keeps trying. Until it succeeds, the old address may not be revoked there."
        return [
            Problem(f"For an earlier address of this account: {problem.text}", problem.remedy)
            for collector in self.collectors.values()
            for problem in collector.problems(remedy)
        ]
