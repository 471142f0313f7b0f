"""What the user must be told about the store. A problem stands until `verify` finds nothing wrong."""

import logging
from collections.abc import Callable

import msgspec

from storage.errors import Problem
from storage.replica.reader import Reader
from storage.replica.replica import Replica

log = logging.getLogger(__name__)


_REPAIRED = "then run `hashpost verify`, and ask whoever runs the store what happened"
_ELSEWHERE = (
    "log in on your other devices, which upload what they hold, or restore the store from a backup; "
    "then run `hashpost verify`"
)
ROLLED_BACK = Problem(
    "The store has lost or rolled back part of the log.", f"This device uploads its copy again; {_REPAIRED}."
)
LOG_ALTERED = Problem(
    "The store has altered part of the log.", f"This device uploads its copy again; {_REPAIRED}."
)
INCOMPLETE = Problem(
    "The store withholds or has altered changes that another device made.",
    f"To get them, {_ELSEWHERE}. If that device is gone for good, run `hashpost device forget`.",
)
KEY_BOX = Problem(
    "The store has lost or altered the key box.", f"This device uploads its copy again; {_REPAIRED}."
)
MESSAGES = Problem(
    "The store has lost or altered messages.",
    f"This device uploads those it holds. For others, {_ELSEWHERE}.",
)


def standing(reader: Reader) -> list[Problem]:
    return msgspec.msgpack.decode(reader.meta("problems") or b"\x90", type=list[Problem])


class Problems:
    def __init__(self, replica: Replica) -> None:
        self._replica = replica
        self.on_new: Callable[[Problem], None] = lambda problem: None
        with replica.reading() as reader:
            self.standing = standing(reader)

    def report(self, problem: Problem) -> None:
        if problem not in self.standing:
            log.warning("%s", problem.text)
            self.on_new(problem)
            self._save([*self.standing, problem])

    def clear(self) -> None:
        if self.standing:
            self._save([])

    def _save(self, problems: list[Problem]) -> None:
        self.standing = problems
        with self._replica.writing() as tx:
            tx.set_meta("problems", msgspec.msgpack.encode(problems))
