"""What the user must be told about the store. A problem stands until `verify` finds nothing wrong."""

import logging
from collections.abc import Callable

import msgspec

from storage.errors import Problem
from storage.replica.reader import Reader
from storage.replica.replica import Replica

log = logging.getLogger(__name__)


_VERIFY = "run `hashpost verify ACCOUNT`"
_REPAIRED = (
    f"This device uploads its copy again. Then {_VERIFY}, and check the store's disk or ask who runs it."
)
ROLLED_BACK = Problem("The store has lost or rolled back part of the log.", _REPAIRED)
LOG_ALTERED = Problem("The store has altered part of the log.", _REPAIRED)
KEY_BOX = Problem("The store has lost or altered the key box.", _REPAIRED)
INCOMPLETE = Problem(
    "The store withholds or has altered changes that another device made.",
    f"Log in on your other devices, which upload what they hold. Then {_VERIFY} to recover the rest.",
)
MESSAGES = Problem(
    "The store has lost or altered messages.",
    f"This device uploads those it holds. Log in on your other devices, which do the same; then {_VERIFY}.",
)
REPLICA = Problem(
    "This device's copy of the account was damaged, and has been rebuilt.",
    f"Check this device's disk, and {_VERIFY} to learn whether any mail was lost.",
)


def left_behind(count: int) -> Problem:
    return Problem(
        f"This device showed {count:,} message(s) that the rekey did not take over. "
        "They may be a thief's, and were dropped.",
        f"Any that another device of yours filed come back when you log in there. Then {_VERIFY}.",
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
