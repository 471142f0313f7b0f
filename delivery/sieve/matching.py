"""Comparators (RFC 4790) and match types (RFC 5228, 2.7; RFC 5231). No pattern makes them backtrack."""

import operator
import re
from collections.abc import Callable
from typing import Any

import msgspec

from storage.errors import TooLarge

# Work is counted in bytes looked at. One comparison, however short, costs as much as `STEP` of them.
MAX_WORK = 1 << 30
STEP = 1 << 10

NUMERIC, DEFAULT = "i;ascii-numeric", "i;ascii-casemap"
RELATIONS: dict[str, Callable[[Any, Any], bool]] = {
    name: getattr(operator, name) for name in ("gt", "ge", "lt", "le", "eq", "ne")
}
_DIGITS = re.compile(rb"(?=[0-9])0*+([0-9]*+)")
_PIECE = re.compile(rb"\\(.)|([*?])|([^\\*?]+|\\)", re.DOTALL)


def _numeric(value: bytes) -> tuple[float, bytes]:
    """What starts with no digit counts as infinity (RFC 4790, 9.1)."""
    digits = _DIGITS.match(value)
    return (len(digits[1]), digits[1]) if digits else (float("inf"), b"")


COMPARATORS: dict[str, Callable[[bytes], Any]] = {"i;octet": bytes, DEFAULT: bytes.upper, NUMERIC: _numeric}


class Budget:
    def __init__(self) -> None:
        self._left = MAX_WORK

    def spend(self, work: int) -> None:
        self._left -= STEP + work
        if self._left < 0:
            raise TooLarge("the script takes too long on this message")


class _Run(msgspec.Struct):
    """The part of a pattern between two stars."""

    expression: bytes = b""
    length: int = 0
    singles: list[int] = []  # Where its question marks are.


def _runs(pattern: bytes) -> list[_Run]:
    runs = [_Run()]
    for escaped, wildcard, plain in _PIECE.findall(pattern):
        run = runs[-1]
        if wildcard == b"*":
            runs.append(_Run())
            continue
        if wildcard:
            run.singles.append(run.length)
        run.expression += b"." if wildcard else re.escape(escaped or plain)
        run.length += len(wildcard or escaped or plain)
    return runs


def _compiled(pattern: bytes) -> list[tuple[_Run, re.Pattern[bytes]]]:
    """Once for all values. A long list of keys overflows the cache of `re`, and compiling is slow."""
    return [(run, re.compile(run.expression, re.DOTALL)) for run in _runs(pattern)]


def _wildcards(
    runs: list[tuple[_Run, re.Pattern[bytes]]], value: bytes, budget: Budget
) -> list[tuple[int, int]] | None:
    """Where each wildcard matches. A star takes as little as it can (RFC 5229, 3.2)."""
    spans, at = [], 0
    for number, (run, expression) in enumerate(runs):
        last = number == len(runs) - 1
        if number == 0:
            found = (expression.fullmatch if last else expression.match)(value)
        elif last:
            found = expression.match(value, max(at, len(value) - run.length))
        else:
            # With a question mark, the search may start again at every byte.
            budget.spend((len(value) - at) * (run.length if run.singles else 1))
            found = expression.search(value, at)
        if not found:
            return None
        if number:
            spans.append((at, found.start()))
        spans += [(found.start() + single, found.start() + single + 1) for single in run.singles]
        at = found.end()
    return spans


def matched(
    values: list[bytes], keys: list[bytes], how: str, comparator: str, budget: Budget
) -> list[bytes] | None:
    """None if no value matches a key. For `:matches`, the value and then what each wildcard stood for.

    `how` is `:is`, `:contains`, `:matches` or one of `RELATIONS`.
    """
    canonical = COMPARATORS[comparator]
    budget.spend(sum(map(len, keys)) * (STEP if how == ":matches" else 1) + STEP * len(keys))
    wanted = [_compiled(canonical(key)) if how == ":matches" else canonical(key) for key in keys]
    compare = operator.contains if how == ":contains" else RELATIONS.get(how, operator.eq)
    for value in values:
        budget.spend(len(value))
        text = canonical(value)
        for key in wanted:
            if how == ":matches":
                budget.spend(STEP * len(key))
                if (spans := _wildcards(key, text, budget)) is not None:
                    return [value, *(value[start:end] for start, end in spans)]
            else:
                budget.spend(len(value))
                if compare(text, key):
                    return []
    return None
