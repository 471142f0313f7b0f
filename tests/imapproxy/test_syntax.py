"""What clients send against the grammar, and Dovecot takes."""

import pytest

from tests.imapproxy.client import literal, mail

pytestmark = pytest.mark.usefixtures("three")

LOOSE = {
    'ID ( "name" "x" )': "ID NIL",
    "ID (name x odd)": "ID NIL",
    "ID": "ID NIL",
    "NOOP  ": "NOOP",
    "UID  FETCH  01  ( FLAGS  UID ) ": "UID FETCH 1 (FLAGS UID)",
    "FETCH 1 BODY.PEEK[]<5>": "FETCH 1 BODY.PEEK[]<5.1000>",
    "FETCH 1 BINARY.PEEK[1]<2>": "FETCH 1 BINARY.PEEK[1]<2.1000>",
    "FETCH 1 BODY.PEEK[HEADER.FIELDS  ( Subject  To ) ]": "FETCH 1 BODY.PEEK[HEADER.FIELDS (Subject To)]",
    "STORE 1  +FLAGS  ( \\Seen ) ": "STORE 1 +FLAGS (\\Seen)",
    "STORE 1 +FLAGS \\Seen ": "STORE 1 +FLAGS (\\Seen)",
    "SEARCH  OR  ( 1 )  NOT  SUBJECT  two ": "SEARCH 1,3",
    "SEARCH (1:2,)(2:3)": "SEARCH 2",
    'SEARCH UNKEYWORD "x" LARGER "24" SINCE " 1-Jan-2000"': "SEARCH 3",
    "SEARCH RETURN ( MIN )  CHARSET  UTF-8  ALL": "SEARCH RETURN (MIN) ALL",
    "SORT ( REVERSE  SUBJECT ) UTF-8 ALL ": "SORT (REVERSE SUBJECT) UTF-8 ALL",
    'LIST ""  INBOX RETURN ( STATUS ( MESSAGES ) ) ': 'LIST "" INBOX RETURN (STATUS (MESSAGES))',
}


def test_loose_commands_mean_the_same_as_strict_ones(imap):
    for loose, strict in LOOSE.items():
        assert imap.ok(loose) == imap.ok(strict), loose


def test_spaces_inside_strings_and_messages_count(imap, box):
    text = mail("a  ( b )  ", "  ")
    imap.ok(f"APPEND  {box}  ( \\Seen )  {literal(text)} ")
    assert imap.ok("FETCH 4 BODY[]") == [f"4 FETCH (BODY[] {{{len(text)}}}\r\n{text})"]
    imap.ok(f'CREATE "{box}/ a  ( b ) " ')
    assert imap.ok(f"LIST {box}/ *") == [f'LIST (\\HasNoChildren) "/" "{box}/ a  ( b ) "']


def test_a_missing_argument_is_still_an_error(imap):
    for command in (
        "FETCH 1 ",
        "FETCH 1 ( )",
        "STORE 1 FLAGS ",
        "SEARCH ( )",
        "SEARCH OR ALL ",
        "FETCH 00 UID",
    ):
        imap.bad(command)
