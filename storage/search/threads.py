"""The threading algorithms of RFC 5256 §3. Nothing here recurses, since a thread may be any depth.

A million messages leave no room for an object each, so a message is its number in mailbox order, and what is
known of it stands in arrays. Higher numbers stand for messages that are only referred to.

Ids and subjects are only tested for equality, so their 64-bit hashes stand for them. A collision could do
no more than a sender can by copying an id.
"""

import heapq
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, compress, islice
from typing import TypeAlias
from zlib import crc32

import msgspec

from storage.replica.masks import STEP
from storage.replica.sql import slices
from storage.search.forest import Forest

Numbers: TypeAlias = "array[int]"
Check = Callable[[], None]  # Called now and then. It raises if the result is no longer wanted.

_NONE = -1
_NO_SUBJECT = hash("")
_AT_ONCE = 1 << 20  # Hashes that are numbered in one pass. Each that is new takes 120 bytes meanwhile.
_LETTERS = 2048
_LONG_WAY = 8


class Letter(msgspec.Struct, array_like=True, gc=False):
    uid: int
    sent: int
    subject: str
    is_reply: int
    id: str = ""
    ancestors: str = ""


def _nothing() -> None:
    pass


def _filled(size: int) -> Numbers:
    return array("i", [_NONE]) * size


def _checked(items: Sequence[int], check: Check) -> Iterator[Sequence[int]]:
    for some in slices(items, STEP):
        check()
        yield some


class _Letters:
    def __init__(self, letters: Iterable[Letter], with_ids: bool) -> None:
        self.uids, self.sent, self.replies = array("I"), array("q"), bytearray()
        self.subjects, self.subject_keys = array("q"), array("I")
        # Each message's own id, then those of its ancestors.
        self.ids, self.id_keys, self.bounds = array("q"), array("I"), array("I", [0])
        rest = iter(letters)
        while some := list(islice(rest, _LETTERS)):
            self.uids.fromlist([one.uid for one in some])
            self.sent.fromlist([one.sent for one in some])
            self.replies.extend([one.is_reply for one in some])
            self.subjects.fromlist([hash(one.subject) for one in some])
            self.subject_keys.fromlist([crc32(one.subject.encode()) for one in some])
            if with_ids:
                # No id has a `<` in it, or white space.
                lines = [f"{one.id or f'<{one.uid}'} {one.ancestors}" for one in some]
                ids = " ".join(lines).encode().split()
                self.ids.fromlist(list(map(hash, ids)))
                self.id_keys.fromlist(list(map(crc32, ids)))
                counts = [one.ancestors.count(" ") + 2 if one.ancestors else 1 for one in some]
                self.bounds.extend(accumulate(counts, initial=self.bounds.pop()))

    def by_date(self) -> Numbers:
        """Ties stay in mailbox order. One sort of them all would hold up every other thread."""
        date = self.sent.__getitem__
        runs = [array("i", sorted(some, key=date)) for some in slices(range(len(self.uids)), STEP)]
        return runs[0] if len(runs) == 1 else array("i", heapq.merge(*runs, key=date))


def _numbered(hashes: Numbers, check: Check) -> tuple[Numbers, int]:
    """Equal hashes get equal numbers, from 0 up. Also returns how many differ."""
    passes, count = len(hashes) // _AT_ONCE + 1, 0
    numbers = _filled(len(hashes))
    for turn in range(passes):
        known: dict[int, int] = {}
        number, is_due = known.setdefault, bytes(byte % passes == turn for byte in range(256))
        for start in range(0, len(hashes), STEP):
            check()
            due = hashes[start : start + STEP].tobytes()[:: hashes.itemsize].translate(is_due)
            for at in compress(range(start, len(hashes)), due):
                numbers[at] = number(hashes[at], count + len(known))
        count += len(known)
    return numbers, count


def by_subject(letters: Iterable[Letter], check: Check = _nothing) -> Forest:
    """`letters` are in mailbox order."""
    known = _Letters(letters, with_ids=False)
    order, (subjects, count) = known.by_date(), _numbered(known.subjects, check)
    above, firsts = _filled(len(order)), _filled(count)
    for some in _checked(order, check):
        for message in some:
            if (first := firsts[subjects[message]]) == _NONE:
                firsts[subjects[message]] = message
            above[message] = first
    return _forest(known, order, above, range(len(order)), check)


def by_references(letters: Iterable[Letter], check: Check = _nothing) -> Forest:
    """`letters` are in mailbox order."""
    known = _Letters(letters, with_ids=True)
    above = _pruned(*_linked(known, check), check)
    order = known.by_date()
    return _forest(known, order, above, _gather_subjects(known, order, above, check), check)


def _linked(letters: _Letters, check: Check) -> tuple[Numbers, Numbers, Numbers]:
    """Step 1, in which a node is an id. Returns each message's node, and each node's message and parent."""
    ids, count = _numbered(letters.ids, check)
    del letters.ids[:]
    nodes, holders, parents, is_parent = array("i"), _filled(count), _filled(count), bytearray(count)
    shortcuts: dict[int, int] = {}  # To some ancestor, so that checking for a loop stays cheap.

    def top_of(node: int) -> int:
        passed = []
        while parents[node] != _NONE:
            passed.append(node)
            node = shortcuts.get(node, parents[node])
        if len(passed) > _LONG_WAY:
            shortcuts.update(dict.fromkeys(passed, node))
        return node

    bounds, start = letters.bounds, 0
    for some in _checked(range(len(letters.uids)), check):
        for message in some:
            own, stop, parent = ids[start], bounds[message + 1], _NONE
            if holders[own] != _NONE:  # Only the first message with an id keeps it.
                own = len(holders)
                holders.append(_NONE)
                parents.append(_NONE)
                is_parent.append(0)
            holders[own] = message
            nodes.append(own)
            for child in ids[start + 1 : stop]:
                is_orphan = parent != _NONE and parents[child] == _NONE
                if is_orphan and child != (top_of(parent) if is_parent[child] else parent):
                    parents[child], is_parent[parent] = parent, 1
                parent = child
            start = stop
            if parents[own] != parent:
                if parents[own] != _NONE:
                    parents[own] = _NONE
                    shortcuts.clear()
                if parent != _NONE and own != (top_of(parent) if is_parent[own] else parent):
                    parents[own], is_parent[parent] = parent, 1
    return nodes, holders, parents


def _pruned(nodes: Numbers, holders: Numbers, parents: Numbers, check: Check) -> Numbers:
    """Steps 2 and 3: each message's parent. Absent ones are left out, but for one at the top of several."""
    above, count = _filled(len(nodes)), len(nodes)
    alone = array("i")  # For each stand-in, its child while it has only one.
    for some in _checked(range(count), check):
        for message in some:
            if (node := parents[nodes[message]]) == _NONE:
                continue
            if holders[node] == _NONE:
                passed = []
                while holders[node] == _NONE and parents[node] != _NONE:
                    passed.append(node)
                    node = parents[node]
                for absent in passed:
                    parents[absent] = node
            if (parent := holders[node]) == _NONE:
                holders[node] = len(above)
                above.append(_NONE)
                alone.append(message)
                continue
            if parent >= count:
                above[alone[parent - count]] = parent
            above[message] = parent
    return above


def _gather_subjects(letters: _Letters, order: Numbers, above: Numbers, check: Check) -> Numbers:
    """Step 5, which changes `above`. Returns for each root the message whose subject it goes by."""
    count, replies = len(order), letters.replies
    named, roots = _filled(len(above)), array("i")
    for some in _checked(order, check):
        for message in some:
            root = message if above[message] == _NONE else above[message]
            if (root == message or root >= count) and named[root] == _NONE:
                if letters.subjects[message] != _NO_SUBJECT:
                    roots.append(root)
                named[root] = message
    subjects, different = _numbered(array("q", (letters.subjects[named[root]] for root in roots)), check)
    chosen = _filled(different)
    for root, subject in zip(roots, subjects, strict=True):
        held = chosen[subject]
        if held == _NONE or (held < count and (root >= count or (replies[held] and not replies[root]))):
            chosen[subject] = root
    first_chosen = chosen[:]
    for root, subject in zip(roots, subjects, strict=True):
        if root == first_chosen[subject]:
            continue
        held = chosen[subject]
        if held >= count or (replies[root] and not replies[held]):
            above[root] = held
        else:
            above[root] = above[held] = chosen[subject] = len(above)
            above.append(_NONE)
            named.append(named[held])
    if any(parent != _NONE for parent in above[count:]):  # A stand-in under another hands over its children.
        for message in range(count):
            if above[message] >= count and above[above[message]] != _NONE:
                above[message] = above[above[message]]
    return named


def _forest(letters: _Letters, order: Numbers, above: Numbers, named: Sequence[int], check: Check) -> Forest:
    """Step 6. A stand-in takes its date from its first child."""
    count, forest = len(order), Forest()
    children, siblings = _filled(len(above)), _filled(count)  # The first child, and the next sibling.
    for some in _checked(order[::-1], check):
        for message in some:
            if (parent := above[message]) != _NONE:
                siblings[message], children[parent] = children[parent], message
    shape, uids, keys = bytearray(), forest.uids.values, forest.keys.values
    own_uids, id_keys, bounds = letters.uids, letters.id_keys, letters.bounds
    waiting: list[int] = []  # For each list that is open within a thread, the sibling that follows it.
    for some in _checked(order, check):
        for first in some:
            if (node := above[first]) == _NONE:
                node = first
            elif node < count or children[node] != first:
                continue
            if not id_keys or letters.subjects[named[node]] != _NO_SUBJECT:
                keys.append(letters.subject_keys[named[node]])
            shape += b"("
            while True:
                if node < count:
                    uids.append(own_uids[node])
                    if id_keys:
                        keys += id_keys[bounds[node] : bounds[node + 1]]
                if (child := children[node]) == _NONE:
                    shape += b"%d)"
                    while waiting and waiting[-1] == _NONE:
                        waiting.pop()
                        shape += b")"
                    if not waiting:
                        break
                    child = waiting[-1]
                    waiting[-1] = siblings[child]
                    shape += b"("
                elif siblings[child] == _NONE:
                    shape += b"%d "
                else:
                    waiting.append(siblings[child])
                    shape += b"%d (" if node < count else b"("
                node = child
            forest.dates.append(letters.sent[first])
            forest.shapes.bounds.append(len(shape))
            forest.uids.bounds.append(len(uids))
            forest.keys.bounds.append(len(keys))
    forest.shapes.values.frombytes(shape)
    return forest


def render(forest: Forest, number: Callable[[int], int] = int) -> bytes:
    """The lists of a THREAD response (RFC 5256 §4). `number` turns a UID into what the client asked for."""
    return b"".join(forest.written(lambda uids: list(map(number, uids))))
