"""LIST, LSUB, STATUS and NAMESPACE."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence, Set

from imapproxy import waiting
from imapproxy.state import index
from imapproxy.state.session import Session
from imapproxy.wire import replies
from imapproxy.wire.mailboxes import List, StatusQuery
from imapproxy.wire.patterns import Patterns
from storage.account import Mailbox, Reader
from storage.limits import MAX_MESSAGE
from storage.replica import listing, masks
from storage.replica.sql import slices
from storage.threads import in_thread

_FEW_LETTERS = 4096
_FEW_RECENT = 500


def mailbox_id(mailbox: int) -> str:
    return f"MAILBOXID (F{mailbox:x})"


def parents_of(names: Iterable[str]) -> set[str]:
    found: set[str] = set()
    for name in names:
        while (name := name.rpartition("/")[0]) and name not in found:
            found.add(name)
    return found


class Tree:
    """The account's mailboxes now. A name above a mailbox need not be a mailbox itself."""

    def __init__(self, session: Session, subscribed: Set[str] = frozenset()) -> None:
        self.mailboxes = {mailbox.name: mailbox for mailbox in session.account.mailboxes.values()}
        self.parents = parents_of(self.mailboxes)
        self._subscribed, self._utf8 = subscribed, session.utf8

    def line(self, name: str, extended: bool = True, old_name: str = "", child_info: str = "") -> bytes:
        mailbox = self.mailboxes.get(name)
        attributes = ["\\HasChildren" if name in self.parents else "\\HasNoChildren"]
        if mailbox is None:
            attributes.insert(0, "\\NonExistent" if extended else "\\Noselect")
        else:
            attributes += mailbox.use.split()
        if name in self._subscribed:
            attributes.append("\\Subscribed")
        line = b'* LIST (%s) "/" %s' % (" ".join(attributes).encode(), replies.mailbox(name, self._utf8))
        if old_name:
            line += b' ("OLDNAME" (%s))' % replies.mailbox(old_name, self._utf8)
        elif child_info:
            line += b' ("CHILDINFO" (%s))' % child_info.encode()
        return line + b"\r\n"


async def _matching(patterns: Sequence[str], names: Set[str]) -> list[str]:
    """INBOX comes first, and a parent before its children."""

    def match() -> list[str]:
        found = filter(Patterns(patterns).matches, names)
        return sorted(found, key=lambda name: (name.partition("/")[0] != "INBOX", name.split("/")))

    small = sum(map(len, names)) + sum(map(len, patterns)) <= _FEW_LETTERS
    return match() if small else await in_thread(match)


async def list_(session: Session, command: List) -> None:
    if not command.patterns and not command.extended:
        session.send(b'* LIST (\\Noselect) "/" ""\r\n')
        return
    await waiting.for_lost_folders(session)
    wants_subscribed = "SUBSCRIBED" in command.selection | command.returns
    subscribed = session.account.peek(Reader.subscriptions) if wants_subscribed else set()
    tree = Tree(session, subscribed)
    chosen = set(subscribed if "SUBSCRIBED" in command.selection else tree.mailboxes.keys() | tree.parents)
    if "SPECIAL-USE" in command.selection:
        chosen &= {name for name, mailbox in tree.mailboxes.items() if mailbox.use}
    names = await _matching(command.patterns, chosen)
    above: set[str] = set()
    if "RECURSIVEMATCH" in command.selection:
        # A parent is listed for the sake of its children only if they are not (RFC 5258 §3.5).
        above = parents_of(chosen)
        names = await _matching(command.patterns, parents_of(chosen.difference(names)).union(names))
    criteria = " ".join(f'"{word}"' for word in sorted(command.selection & {"SUBSCRIBED", "SPECIAL-USE"}))
    for name in names:
        session.send(tree.line(name, command.extended or session.rev2, child_info=criteria * (name in above)))
        if command.status and name in chosen and name in tree.mailboxes:  # RFC 5819
            await send_status(session, tree.mailboxes[name], command.status)
        await session.connection.drain()


async def lsub(session: Session, pattern: str) -> None:
    await waiting.for_lost_folders(session)
    subscribed, tree = session.account.peek(Reader.subscriptions), Tree(session)
    names = await _matching([pattern], subscribed)
    if pattern.endswith("%"):  # RFC 3501 §6.3.9
        names = await _matching([pattern], parents_of(subscribed.difference(names)).union(names))
    for name in names:
        mailbox = tree.mailboxes.get(name) if name in subscribed else None
        attributes = "\\Noselect" if mailbox is None else mailbox.use
        session.send(b'* LSUB (%s) "/" %s\r\n' % (attributes.encode(), replies.mailbox(name, session.utf8)))
        await session.connection.drain()


async def namespace(session: Session, _: None) -> None:
    session.send(b'* NAMESPACE (("" "/")) NIL NIL\r\n')


async def status(session: Session, command: StatusQuery) -> None:
    if "HIGHESTMODSEQ" in command.items:
        session.use_condstore()
    await send_status(session, session.mailbox(command.name), command.items)


_COUNTERS: dict[str, Callable[[Mailbox], int]] = {
    "MESSAGES": lambda mailbox: mailbox.messages,
    "UIDNEXT": lambda mailbox: mailbox.uidnext,
    "UIDVALIDITY": lambda mailbox: mailbox.id,
    "UNSEEN": lambda mailbox: mailbox.unseen,
    "DELETED": lambda mailbox: mailbox.deleted,
    "SIZE": lambda mailbox: mailbox.size,
    "HIGHESTMODSEQ": lambda mailbox: mailbox.modseq,
    "APPENDLIMIT": lambda mailbox: MAX_MESSAGE,
}


async def send_status(session: Session, mailbox: Mailbox, items: Iterable[str]) -> None:
    words = []
    for item in items:
        if item == "MAILBOXID":
            words.append(mailbox_id(mailbox.id))
        elif item == "RECENT":
            words.append(f"RECENT {await _recent(session, mailbox)}")
        elif item == "DELETED-STORAGE":
            words.append(f"DELETED-STORAGE {await _deleted_size(session, mailbox)}")
        else:
            words.append(f"{item} {_COUNTERS[item](mailbox)}")
    name = replies.mailbox(mailbox.name, session.utf8)
    session.send(b"* STATUS %s (%s)\r\n" % (name, " ".join(words).encode()))


async def _deleted_size(session: Session, mailbox: Mailbox) -> int:
    """The sum of RFC822.SIZE, which RFC 9208 §4.1.4 allows in place of the room that they take."""
    if not mailbox.deleted:
        return 0
    loaded = await index.load(session.account, mailbox)

    def add_up(reader: Reader) -> int:
        parts = slices(masks.pick(loaded.uids, masks.positions(loaded.deleted())), 4096)
        return sum(entry.size for some in parts for entry in listing.entries(reader, mailbox.id, some))

    return await session.account.read(add_up)


async def _recent(session: Session, mailbox: Mailbox) -> int:
    account = session.account
    own = session.view.recents if session.is_selected(mailbox.id) and not session.view.readonly else 0
    first = account.claim_recent(mailbox.id, peek=True)
    if first >= mailbox.uidnext:
        return own
    if first == 1:
        return mailbox.messages
    if mailbox.uidnext - first <= _FEW_RECENT:
        return own + account.peek(lambda reader: listing.count_from(reader, mailbox.id, first))
    uids = (await index.load(account, mailbox)).uids
    return own + len(uids) - bisect_left(uids, first)
