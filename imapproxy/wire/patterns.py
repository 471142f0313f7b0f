"""LIST patterns. All ways of matching advance at once, as bits, so wildcards cause no backtracking."""

import re
from collections.abc import Iterable

from storage.limits import MAX_MAILBOX_NAME

_WILDCARDS = re.compile(r"[*%]{2,}")


class Patterns:
    """Bit n of the state is set while the name so far can be matched by all that stands before symbol n."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self._start = self._accept = self._stars = self._wild = 0
        self._letters: dict[str, int] = {}
        self._everything = False
        bit = 1
        for given in patterns:
            pattern = _WILDCARDS.sub(lambda run: "*" if "*" in run[0] else "%", given)
            self._everything |= pattern == "*"
            if len(pattern) > 2 * MAX_MAILBOX_NAME + 1:  # It has more letters than any name.
                continue
            self._start |= bit
            for symbol in pattern:
                if symbol in "*%":
                    self._wild |= bit
                    self._stars |= bit if symbol == "*" else 0
                else:
                    self._letters[symbol] = self._letters.get(symbol, 0) | bit
                bit <<= 1
            self._accept |= bit
            bit <<= 1

    def matches(self, name: str) -> bool:
        if self._everything:
            return True
        letters, wild = self._letters, self._wild
        any_case = len("INBOX") if name.partition("/")[0] == "INBOX" else 0
        state = self._start | (self._start & wild) << 1
        for at, letter in enumerate(name):
            fitting = letters.get(letter, 0)
            if at < any_case:
                fitting |= letters.get(letter.lower(), 0)
            state = (state & fitting) << 1 | state & (self._stars if letter == "/" else wild)
            state |= (state & wild) << 1  # A wildcard may match nothing.
            if not state:
                return False
        return bool(state & self._accept)
