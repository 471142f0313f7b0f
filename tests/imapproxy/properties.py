"""What must hold of the command parser for any bytes. The fuzzer and the seeded test share it."""

from contextlib import suppress

from imapproxy.table import COMMANDS
from imapproxy.wire import append, names, replies, search
from imapproxy.wire.patterns import Patterns
from imapproxy.wire.scanner import Scanner, announced, head
from storage.errors import HashpostError
from storage.search import query

SEEDS = [
    b'a LOGIN "al\\"ice" {3}\r\npwd',
    b"a AUTHENTICATE PLAIN AGEAYg==",
    b'a SETQUOTA  "" ( STORAGE 5 ) ',
    b"a ENABLE QRESYNC IMAP4rev2",
    b"a SELECT Entw&APw-rfe (QRESYNC (1 2 1:9,* (1,2 3,4)))",
    b"a CREATE x/y (USE (\\Drafts))",
    b'a LIST (SUBSCRIBED RECURSIVEMATCH) "" ("a%" *b*) RETURN (CHILDREN STATUS (MESSAGES SIZE))',
    b"a STATUS inbox (UIDNEXT MAILBOXID)",
    b"a UID FETCH 1:*,7 (BODY.PEEK[1.2.HEADER.FIELDS.NOT (To {2}\r\nCc)]<0.9>) (CHANGEDSINCE 4 VANISHED)",
    b"a FETCH $ (BINARY.SIZE[1] PREVIEW (LAZY) RFC822)",
    b"a STORE 1:3 (UNCHANGEDSINCE 9) +FLAGS.SILENT (\\Seen $Junk)",
    b'a SEARCH RETURN (MIN PARTIAL 1:5 UPDATE) CHARSET UTF-8 OR (NOT SINCE 1-Feb-2026 2:*) HEADER X "y"',
    b'a UID SEARCH MODSEQ "/flags/\\\\seen" all 5 YOUNGER 9 EMAILID Mab KEYWORD k LARGER 1 RECENT',
    b"a SORT RETURN (COUNT) (REVERSE DATE DISPLAYFROM) utf-8 BODY {2+}\r\n\xc3\xa9",
    b"a THREAD REFERENCES us-ascii ALL",
    b"a NOTIFY SET STATUS (SELECTED (MessageNew (UID BODY[]) MessageExpunge)) (SUBTREE (a b) NONE)",
    b'a APPEND box (\\Seen) " 1-Feb-2026 10:00:00 +0100" UTF8 (~{5+}',
    b'a APPEND box CATENATE (URL "/a%20b;UIDVALIDITY=1/;UID=2/;SECTION=1.MIME/;PARTIAL=1.2"',
    b"a UID MOVE 4294967295:1 Trash",
    b'a CANCELUPDATE "b"',
]


def _append(scanner):
    append.mailbox(scanner)
    part = append.catenated(scanner) if append.opening(scanner).catenate else append.text(scanner)
    if isinstance(part, bytes):
        append.url(part)


def parse(data, utf8):
    _, name, rest = head(data)
    command, scanner = COMMANDS[name], Scanner(rest, utf8)
    if command.streams:
        return _append(scanner)
    parsed = command.parse(scanner)
    scanner.end()
    if isinstance(parsed, search.Search):
        search.assemble(parsed.steps, lambda step: query.Uids(()))
    if name == "LIST":
        Patterns(parsed.patterns).matches("INBOX/a/b")
    return parsed


def check(data):
    """A command parses or is refused with our own error, and any name survives the trip to a client."""
    announced(data)
    for utf8 in (False, True):
        if head(data)[1] in COMMANDS:
            with suppress(HashpostError):
                parse(data, utf8)
        name = "x" + "".join(filter(str.isprintable, data[:60].decode(errors="ignore")))
        assert names.decode(names.encode(name, utf8), utf8) == name
        assert Scanner(replies.mailbox(name, utf8), utf8).mailbox() == name
