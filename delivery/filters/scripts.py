"""The script, and its latest failure, as the account keeps them."""

import time
from weakref import WeakKeyDictionary

import msgspec

from delivery import keywords
from delivery.sieve.checking import Script, checked
from delivery.state.table import Table
from storage.account import Account, Reader, Writer
from storage.errors import Problem
from storage.replica.folders import canonical

_KEY = "script"
_REPORTED_FOR = 7 * 86400


class Saved(msgspec.Struct, frozen=True):
    text: str
    time: float


class Failure(msgspec.Struct, frozen=True):
    text: str
    time: float


_SCRIPTS: Table[Saved] = Table("filters", Saved, "the filter")
_FAILURES: Table[Failure] = Table("filter failures", Failure, "the filter's last failure")
_checked: WeakKeyDictionary[Account, tuple[str, Script]] = WeakKeyDictionary()


def saved(reader: Reader) -> Saved | None:
    return _SCRIPTS.get(reader, _KEY)


def save(writer: Writer, text: str | None) -> None:
    _SCRIPTS.put(writer, _KEY, None if text is None else Saved(text, writer.now))
    _FAILURES.put(writer, _KEY, None)


def compiled(account: Account, text: str) -> Script:
    """It is kept for as long as the account is open."""
    known = _checked.get(account)
    if known is None or known[0] != text:
        known = _checked[account] = text, checked(text)
    return known[1]


def last_failure(reader: Reader) -> Failure | None:
    return _FAILURES.get(reader, _KEY)


def note_failure(writer: Writer, text: str) -> None:
    _FAILURES.put(writer, _KEY, Failure(text, writer.now))


def problems(account: Account) -> list[Problem]:
    failure = account.peek(last_failure)
    if failure is None or failure.time < time.time() - _REPORTED_FOR:
        return []
    return [
        Problem(
            f"The filter failed on a message, which was filed without it: {failure.text}.",
            f"Mend the script, and run `hashpost filter set {account.name} FILE`. "
            f"`hashpost filter run {account.name}` then sorts INBOX.",
        )
    ]


def warnings(reader: Reader, script: Script) -> list[str]:
    """What is legal, and is unlikely to do what its author means."""
    names, found = {box.name for box in reader.mailboxes().values()}, []
    if not script.steps:
        found.append("the script has no commands, so it filters nothing")
    for step in script.walk():
        where = f"line {step.place.line}"
        if step.name == "fileinto" and step.tags.keys().isdisjoint(("create", "use")):
            name = canonical(step.values[0][0].decode(errors="replace"))
            if name not in names and "${" not in name:
                found.append(f"{where}: there is no folder {name!r}; make it, or write fileinto :create")
        flags = step.values[1] if step.name.endswith("flag") else step.tagged.get("flags", [])
        words = b" ".join(flags).decode(errors="replace").lower().split()
        found += [
            f"{where}: only Hashpost sets or clears {keyword}, so that is ignored"
            for keyword in keywords.ALL
            if keyword.lower() in words
        ]
    return found
