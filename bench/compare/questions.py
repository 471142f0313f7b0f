"""The questions, and what it means for two servers to differ about one message."""

from bisect import bisect_left
from collections import defaultdict
from datetime import UTC, datetime, timedelta

from bench.compare.client import Refused, literal
from bench.compare.reader import only_as_seen

SORTS = [
    *("ARRIVAL", "DATE", "SIZE", "SUBJECT", "FROM", "TO", "CC", "DISPLAYFROM", "DISPLAYTO"),
    *("REVERSE DATE", "SUBJECT REVERSE SIZE"),
]
# A pair is a key and its string.
SEARCHES = [
    *("ALL", "SEEN", "UNSEEN FLAGGED", "KEYWORD $Work", "OR ANSWERED NOT 2:40", "UID 3:7,11,100:*"),
    *("LARGER 10000", "SMALLER 300", "BEFORE 3-Jan-2020", "ON 2-Jan-2020", "SINCE 2-Feb-2020"),
    *("SENTBEFORE 1-Aug-2002", "SENTON 22-Aug-2002", "SENTSINCE 1-Oct-2002", "SENTON 14-Jul-2026"),
    *(("SUBJECT", text) for text in ("re:", "FREE", "spam", "our time", "für", "ΕΛΛΗΝ", "広告")),
    *(("FROM", text) for text in ("yahoo.com", "john", "@example", "STRÖM")),
    *(("TO", "spamassassin"), ("TO", "undisclosed"), ("CC", "fork@"), ("CC", "crew"), ("BCC", "@")),
    *(("HEADER X-Mailer", "outlook"), ("HEADER List-Id", ""), ("HEADER Message-ID", "example")),
    *(("HEADER Received", "with esmtp"), ("NOT HEADER References", "")),
    *(("BODY", text) for text in ("the", "unsubscribe", "click here", "zebra", "qz", "$1,000", "href=")),
    *(("BODY", text) for text in ("GRÜ", "café", "smörgåsbord", "маяк", "公司", "メール", "lighthouse")),
    *(("TEXT", text) for text in ("linux", "razor-users", "base64", "ferry")),
    *(("UNSEEN LARGER 2000 NOT BODY", "http://"), ("OR SUBJECT perl BODY", "python")),
]
_FLAGS = ["", "\\Seen", "\\Seen \\Answered", "\\Flagged", "$Work"]
_FIELDS = "(FROM SUBJECT CONTENT-TYPE RECEIVED)"
_START = datetime(2020, 1, 1, tzinfo=UTC)


def load(client, messages):
    for first in range(0, len(messages), 100):
        command = b"APPEND INBOX"
        for at, message in enumerate(messages[first : first + 100], first):
            arrival = _START + timedelta(hours=at * 37 % 1000)  # Out of order, and with ties.
            command += f' ({_FLAGS[at % 5]}) "{arrival:%d-%b-%Y %T %z}" '.encode() + literal(message)
        client.ask(command)
    client.examine(b"INBOX")


def differences(ours, theirs, messages):
    """Yields each kind of question, with its differences as (message, question, our answer, their answer)."""
    everything = "ENVELOPE BODY BODYSTRUCTURE RFC822.SIZE"
    mine, other = ours.fetch("1:*", everything), theirs.fetch("1:*", everything)
    for item in everything.split():
        yield (
            item,
            [(n, item, mine[n][item], other[n][item]) for n in other if mine[n][item] != other[n][item]],
        )

    # Every section that either server says there is.
    named = {n: {*_sections(mine[n]["BODY"]), *_sections(other[n]["BODY"])} for n in other}
    yield "sections", _fetched(ours, theirs, {n: [f"BODY.PEEK[{s}]" for s, _ in named[n]] for n in named})
    yield "SORT", [one for keys in SORTS for one in _sorted(ours, theirs, keys)]
    yield "THREAD", [one for how in ("REFERENCES", "ORDEREDSUBJECT") for one in _threaded(ours, theirs, how)]
    searched = [(key, one) for key in SEARCHES for one in _searched(ours, theirs, key)]
    meant = {one for key, one in searched if _is_meant(key, messages[one[0] - 1], found=one[2])}
    yield "SEARCH", [one for _, one in searched if one not in meant]
    yield "SEARCH as seen", sorted(meant)
    decodable = {n: [f"BINARY.PEEK[{s}]" for s, is_leaf in named[n] if is_leaf] for n in named}
    yield "BINARY", _fetched(ours, theirs, decodable)
    # Dovecot keeps runs of no-break spaces, and so its previews end at other places.
    previews = _fetched(ours, theirs, {n: ["PREVIEW"] for n in named})
    yield "PREVIEW", [one for one in previews if _opening(one[2]) != _opening(one[3])]


def _opening(preview):
    return " ".join(preview.decode(errors="replace").split())[:150] if isinstance(preview, bytes) else preview


def _sections(body, prefix=""):
    """Of a message, as (section, whether it is a part with no parts)."""
    for piece in ("HEADER", "TEXT", f"HEADER.FIELDS {_FIELDS}", f"HEADER.FIELDS.NOT {_FIELDS}"):
        yield prefix + piece, False
    if not prefix:
        yield "", False
    yield from _parts(body if isinstance(body[0], list) else [body], prefix)


def _parts(body, prefix):
    for number, part in enumerate(body, 1):
        if not isinstance(part, list):
            return
        path, is_multipart = f"{prefix}{number}", isinstance(part[0], list)
        is_message = not is_multipart and (part[0].lower(), part[1].lower()) == (b"message", b"rfc822")
        yield path, not is_multipart and not is_message
        yield f"{path}.MIME", False
        if is_multipart:
            yield from _parts(part, f"{path}.")
        elif is_message:
            yield from _sections(part[8], f"{path}.")


def _fetched(ours, theirs, wanted):
    def answers(client, numbers, item):
        try:
            found = client.fetch(",".join(map(str, numbers)), item)
        except Refused as refusal:
            if len(numbers) == 1:
                return {numbers[0]: refusal}
            half = len(numbers) // 2
            return answers(client, numbers[:half], item) | answers(client, numbers[half:], item)
        return {
            n: value or b"" for n, items in found.items() for name, value in items.items() if name != "UID"
        }

    askers = defaultdict(list)
    for number, items in wanted.items():
        for item in items:
            askers[item].append(number)
    found = []
    for item, numbers in askers.items():
        for first in range(0, len(numbers), 500):
            some = numbers[first : first + 500]
            mine, other = answers(ours, some, item), answers(theirs, some, item)
            found += [
                (n, item, mine[n], other[n])
                for n in some
                if mine[n] != other[n]
                and not (isinstance(mine[n], Refused) and isinstance(other[n], Refused))
            ]
    return found


def displaced(mine, other):
    """The fewest messages to leave out so that two orders agree: all but a longest common subsequence."""
    place = {number: at for at, number in enumerate(other)}
    tails, before = [], {}
    for at in (place[number] for number in mine if number in place):
        length = bisect_left(tails, at)
        before[at] = tails[length - 1] if length else None
        tails[length : length + 1] = [at]
    kept, at = set(), tails[-1] if tails else None
    while at is not None:
        kept.add(other[at])
        at = before[at]
    return sorted({*mine, *other} - kept)


def _neighbours(order, number):
    return order[max(0, order.index(number) - 1) :][:3] if number in order else None


def _sorted(ours, theirs, keys):
    question = f"SORT ({keys}) UTF-8 ALL"
    mine, other = ours.listed(question.encode()), theirs.listed(question.encode())
    return [(n, question, _neighbours(mine, n), _neighbours(other, n)) for n in displaced(mine, other)]


def parents(threads):
    """Each message's parent, in the order listed. "absent" is a parent that is not in the mailbox."""
    found = {}
    waiting = [(thread, None) for thread in reversed(threads)]
    while waiting:
        thread, parent = waiting.pop()
        for number in (item for item in thread if isinstance(item, int)):
            found[number], parent = parent, number
        waiting += [(item, parent or "absent") for item in reversed(thread) if isinstance(item, list)]
    return found


def _threaded(ours, theirs, algorithm):
    question = f"THREAD {algorithm} UTF-8 ALL"
    mine, other = parents(ours.listed(question.encode())), parents(theirs.listed(question.encode()))
    moved = {n for n in other if mine.get(n) != other[n]}.union(displaced(list(mine), list(other)))
    return [(n, question, f"under {mine.get(n)}", f"under {other.get(n)}") for n in sorted(moved)]


def _is_meant(key, message, found):
    """Whether Hashpost differs because it matches what the reader sees, which Dovecot does not try."""
    if isinstance(key, str):
        return False
    words = key[0].upper().split()
    return found != ("NOT" in words) and only_as_seen(message, words[-1], key[1])


def _searched(ours, theirs, key):
    written = key.encode() if isinstance(key, str) else b"%s %s" % (key[0].encode(), literal(key[1].encode()))
    mine, other = (set(client.listed(b"SEARCH CHARSET UTF-8 " + written)) for client in (ours, theirs))
    return [(n, f"SEARCH {key}", n in mine, n in other) for n in sorted(mine ^ other)]
