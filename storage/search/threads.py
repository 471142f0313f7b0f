"""The threading algorithms of RFC 5256 §3. Nothing here recurses, since a thread may be any depth.

Ids and subjects are only tested for equality, so their 64-bit hashes stand for them, which halves the memory
that a large mailbox takes. A collision could do no more than a sender can by copying an id.
"""

from collections.abc import Callable, Iterable

import msgspec

_NO_SUBJECT = hash("")


class Letter(msgspec.Struct, array_like=True, gc=False):
    uid: int
    sent: int
    subject: str
    is_reply: int
    id: str = ""
    ancestors: str = ""


class Node(msgspec.Struct, eq=False):
    uid: int | None = None  # None stands for a message that is not among those threaded.
    children: list["Node"] = []
    sent: int = 0
    subject: int = 0
    is_reply: bool = False


def _first(node: Node) -> Node:
    """A stand-in takes its date and subject from its first child."""
    return node.children[0] if node.uid is None else node


def _by_date(node: Node) -> tuple[int, int]:
    node = _first(node)
    return node.sent, node.uid or 0


def by_subject(letters: Iterable[Letter]) -> list[Node]:
    roots: dict[int, Node] = {}
    for node in sorted((Node(one.uid, [], one.sent, hash(one.subject)) for one in letters), key=_by_date):
        if (root := roots.setdefault(node.subject, node)) is not node:
            root.children.append(node)
    return list(roots.values())


def by_references(letters: Iterable[Letter]) -> list[Node]:
    """`letters` are in mailbox order."""
    links = _Links()
    for letter in letters:
        links.add(letter)
    roots = links.pruned()
    for root in roots:
        root.children.sort(key=_by_date)
    roots = _gather_subjects(sorted(roots, key=_by_date))
    waiting = list(roots)
    while waiting:
        children = waiting.pop().children
        children.sort(key=_by_date)
        waiting += children
    return sorted(roots, key=_by_date)


class _Links:
    """Steps 1 to 3. Messages, present or only referred to, are numbers."""

    def __init__(self) -> None:
        self._nodes: dict[int, Node] = {}
        self._parents: dict[int, int] = {}
        self._shortcuts: dict[int, int] = {}  # To some ancestor, so that checking for a loop stays cheap.

    def add(self, letter: Letter) -> None:
        own = hash(letter.id) if letter.id else letter.uid
        if own in self._nodes:  # Only the first message with an id keeps it.
            own = letter.uid
        self._nodes[own] = Node(letter.uid, [], letter.sent, hash(letter.subject), bool(letter.is_reply))
        parent = None
        for child in map(hash, letter.ancestors.split(" ") if letter.ancestors else ()):
            if parent is not None and child not in self._parents:
                self._link(parent, child)
            parent = child
        if self._parents.get(own, parent) != parent:
            del self._parents[own]
            self._shortcuts.clear()
        if parent is not None and own not in self._parents:
            self._link(parent, own)

    def _link(self, parent: int, orphan: int) -> None:
        top, passed = parent, []
        while top in self._parents:
            passed.append(top)
            top = self._shortcuts.get(top, self._parents[top])
        self._shortcuts.update(dict.fromkeys(passed, top))
        if top != orphan:
            self._parents[orphan] = parent

    def pruned(self) -> list[Node]:
        """The roots. Absent messages are left out, but for one at the top that has several children."""
        roots: list[Node] = []
        absent: dict[int, Node] = {}
        for number, node in self._nodes.items():
            if number not in self._parents:
                roots.append(node)
                continue
            above, passed = self._parents[number], []
            while above not in self._nodes and above in self._parents:
                passed.append(above)
                above = self._parents[above]
            self._parents.update(dict.fromkeys(passed, above))
            (self._nodes.get(above) or absent.setdefault(above, Node())).children.append(node)
        return roots + [node if len(node.children) > 1 else node.children[0] for node in absent.values()]


def _gather_subjects(roots: list[Node]) -> list[Node]:
    """Step 5."""
    subjects = [_first(root).subject for root in roots]
    chosen: dict[int, Node] = {}
    for root, subject in zip(roots, subjects, strict=True):
        held = chosen.setdefault(subject, root)
        if held.uid is not None and (root.uid is None or (held.is_reply and not root.is_reply)):
            chosen[subject] = root
    first_chosen = set(chosen.values())
    for root, subject in zip(roots, subjects, strict=True):
        if subject == _NO_SUBJECT or root in first_chosen:
            continue
        held = chosen[subject]
        if held.uid is None:
            held.children += root.children if root.uid is None else [root]
        elif root.is_reply and not held.is_reply:
            held.children.append(root)
        else:
            chosen[subject] = Node(None, [held, root])
    chosen.pop(_NO_SUBJECT, None)
    return [*chosen.values(), *(root for root in roots if _first(root).subject == _NO_SUBJECT)]


def render(roots: list[Node], number: Callable[[int], int] = int) -> bytes:
    """The lists of a THREAD response (RFC 5256 §4). `number` turns a UID into what the client asked for."""
    written: list[bytes] = []
    waiting: list[Node | None] = list(reversed(roots))  # None closes a list.
    while waiting:
        node = waiting.pop()
        if node is None:
            written.append(b")")
            continue
        line = [node]
        while len(line[-1].children) == 1:
            line.append(line[-1].children[0])
        members = [b"%d" % number(one.uid) for one in line if one.uid is not None]
        branches = line[-1].children
        written.append(b"(" + b" ".join(members) + (b" " if members and branches else b""))
        waiting += [None, *reversed(branches)]
    return b"".join(written)
