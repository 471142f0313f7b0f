"""The arguments of the commands that name mailboxes."""

from msgspec import Struct

from imapproxy.errors import Bad
from imapproxy.limits import MAX_PATTERNS
from imapproxy.wire import sets
from imapproxy.wire.scanner import MAX_NUMBER, Scanner

_STATUS_ITEMS = (
    *("MESSAGES", "RECENT", "UIDNEXT", "UIDVALIDITY", "UNSEEN", "DELETED"),
    *("SIZE", "HIGHESTMODSEQ", "APPENDLIMIT", "MAILBOXID", "DELETED-STORAGE"),
)
_SELECTION = ("SUBSCRIBED", "REMOTE", "RECURSIVEMATCH", "SPECIAL-USE")
_RETURNS = ("SUBSCRIBED", "CHILDREN", "SPECIAL-USE", "STATUS")


class Resync(Struct, frozen=True):
    """What a client remembers of a mailbox (RFC 7162 §3.2.5)."""

    validity: int
    modseq: int
    uids: sets.Ranges


class Select(Struct):
    name: str
    readonly: bool
    condstore: bool = False
    resync: Resync | None = None


class Create(Struct, frozen=True):
    name: str
    uses: list[str]


class StatusQuery(Struct, frozen=True):
    name: str
    items: list[str]


class List(Struct):
    patterns: list[str] = []  # With the reference before each. None at all asks for the separator.
    extended: bool = False
    selection: set[str] = set()
    returns: set[str] = set()
    status: list[str] = []


def name(scanner: Scanner) -> str:
    return scanner.space().mailbox()


def rename(scanner: Scanner) -> tuple[str, str]:
    return name(scanner), name(scanner)


def create(scanner: Scanner) -> Create:
    mailbox, uses = name(scanner), []
    if scanner.takes(b" ("):  # RFC 6154 §3
        scanner.word("CREATE parameter", ["USE"])
        uses = scanner.space().listed(scanner.flag, empty=True)
        scanner.expect(b")")
    return Create(mailbox, uses)


def select(scanner: Scanner, readonly: bool) -> Select:
    command = Select(name(scanner), readonly)

    def parameter() -> None:
        if scanner.word("SELECT parameter", ["CONDSTORE", "QRESYNC"]) == "CONDSTORE":
            command.condstore = True
        else:
            command.resync = _resync(scanner.space())

    if scanner.takes(b" "):
        scanner.listed(parameter, empty=True)
    return command


def _resync(scanner: Scanner) -> Resync:
    def known() -> sets.Ranges:
        given = sets.parse(scanner, by_uid=True)
        if given.saved:
            raise Bad("QRESYNC takes no saved result")
        return given.resolved(MAX_NUMBER)

    scanner.expect(b"(")
    validity, modseq = scanner.number(), scanner.space().number64()
    uids = known() if not scanner.sees(b" (") and scanner.takes(b" ") else ((1, MAX_NUMBER),)
    if scanner.takes(b" ("):
        # These samples help a server that has forgotten old expunges. The replica forgets none.
        known()
        scanner.space()
        known()
        scanner.expect(b")")
    scanner.expect(b")")
    return Resync(validity, modseq, uids)


def _status_items(scanner: Scanner) -> list[str]:
    return list(dict.fromkeys(scanner.space().listed(lambda: scanner.word("STATUS item", _STATUS_ITEMS))))


def status(scanner: Scanner) -> StatusQuery:
    return StatusQuery(name(scanner), _status_items(scanner))


def quota_root(scanner: Scanner) -> bytes:
    return scanner.space().astring()


def quota_limits(scanner: Scanner) -> None:
    """RFC 9208 §4.1.3."""
    quota_root(scanner)
    scanner.space().listed(lambda: (scanner.atom(), scanner.space().number64()), empty=True)


def lsub(scanner: Scanner) -> str:
    return name(scanner) + scanner.space().pattern()


def list_(scanner: Scanner) -> List:
    """RFC 5258 §6."""
    command = List()
    if scanner.space().sees(b"("):
        command.extended = True
        command.selection = set(scanner.listed(lambda: scanner.word("LIST option", _SELECTION), empty=True))
        if command.selection - {"REMOTE"} == {"RECURSIVEMATCH"}:
            raise Bad("RECURSIVEMATCH needs another selection option")
        scanner.space()
    reference = scanner.mailbox()
    command.extended |= scanner.space().sees(b"(")
    patterns = scanner.one_or_listed(scanner.pattern, MAX_PATTERNS)
    command.patterns = [reference + pattern for pattern in patterns if pattern]

    def option() -> str:
        if (word := scanner.word("LIST option", _RETURNS)) == "STATUS":
            command.status = _status_items(scanner)
        return word

    if scanner.takes(b" RETURN "):
        command.extended = True
        command.returns = set(scanner.listed(option, empty=True))
    return command
