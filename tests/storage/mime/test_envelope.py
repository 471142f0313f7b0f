import pytest

from storage.mime.addresses import MAX_ADDRESSES, addresses
from storage.mime.summary import summarise
from tests.storage.mime.grammar import read_envelope
from tests.storage.mime.samples import PLAIN


def envelope(header):
    return read_envelope(summarise(header + b"\r\n\r\n").envelope)


def test_every_field_has_its_place():
    ada = b'(("Okafor, Ada" NIL "ada" "example.org"))'
    assert summarise(PLAIN).envelope == (
        b'("Tue, 14 Jul 2026 23:30:00 -0700" "Harbour timetable" %s %s %s '
        b'(("Bo Lind" NIL "bo" "example.net")("Cy" NIL "cy" "example.net")) '
        b'((NIL NIL "crew" NIL)(NIL NIL "di" "example.net")(NIL NIL "e f" "example.net")(NIL NIL NIL NIL)) '
        b'NIL NIL "<one@example.org>")' % (ada, ada, ada)
    )


def test_an_empty_message_has_an_empty_envelope():
    assert read_envelope(summarise(b"").envelope) == [None] * 10


def test_an_empty_sender_falls_back_to_from():
    found = envelope(b"From: a@b\r\nSender: \r\nReply-To: c@d")
    assert found[3:5] == [[[None, None, b"a", b"b"]], [[None, None, b"c", b"d"]]]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (b'"a \\"b\\"" <c@d>', [b'a "b"', None, b"c", b"d"]),
        (b"J. (middle) Doe <c (x) @ (y (z)) d>", [b"J. Doe", None, b"c", b"d"]),
        (b"<@one,@two:c@d>", [None, b"@one,@two", b"c", b"d"]),
        (b"c..c.@[192.0.2.1]", [None, None, b"c..c.", b"[192.0.2.1]"]),
        ("Žofie <ž@příklad.cz>".encode(), ["Žofie".encode(), None, "ž".encode(), "příklad.cz".encode()]),
        (b"root", [None, None, b"root", b"MISSING_DOMAIN"]),
        (b"just words", [b"just words", None, b"MISSING_MAILBOX", b"MISSING_DOMAIN"]),
        (b"<>", [None, None, b"MISSING_MAILBOX", b"MISSING_DOMAIN"]),
        (b"Name <c@d", [b"Name", None, b"c", b"SYNTAX_ERROR"]),
    ],
)
def test_an_address(value, expected):
    assert envelope(b"To: " + value)[5] == [expected]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (b'a "b" \\', b'a "b" \\'),
        (b"caf\xe9", b"caf\xe9"),
        (b"a\0b", b"a\x80b"),
        (b"", b""),
        (b"NIL", b"NIL"),
    ],
)
def test_any_subject_is_a_valid_string(value, expected):
    assert envelope(b"Subject: " + value)[1] == expected


def test_repeated_address_fields_make_one_list():
    assert [mailbox for _, _, mailbox, _ in envelope(b"Cc: a@x\r\nCC: b@x")[6]] == [b"a", b"b"]


@pytest.mark.parametrize("one", [b"a@b,", b"a (c) @b,"])
def test_addresses_past_the_limit_are_left_out(one):
    assert len(envelope(b"To: " + one * 6000 + b"\r\nTo: " + one * 6000)[5]) == MAX_ADDRESSES


def test_groups_can_be_flattened():
    assert [one.spec for one in addresses(b"g: a@x, b@x;, c@x")] == [b"a@x", b"b@x", b"c@x"]
