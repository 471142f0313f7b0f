import pytest

from delivery.contacts import formats
from delivery.contacts.formats import Card
from delivery.contacts.headers import without_pet_names

BOB = Card("bob", "bob@contact.hashpost.alt", "b" * 26 + "@" + "long." * 30 + "test", None, True, "a b")
JOHN = Card("boss", "boss@contact.hashpost.alt", "j" * 26 + "@a.test", "john@acme.hashpost.alt", False, None)


def test_vcards_are_folded_and_hold_every_address():
    text = formats.vcards([BOB, JOHN])
    assert max(map(len, text.split("\r\n"))) == 75
    lines = text.replace("\r\n ", "").split("\r\n")
    assert lines.count("BEGIN:VCARD") == lines.count("END:VCARD") == 2
    assert [line.partition(":")[2] for line in lines if line.startswith("EMAIL")] == [
        *(BOB.address, BOB.hash_address),
        *(JOHN.address, JOHN.registered_name, JOHN.hash_address),
    ]


@pytest.mark.parametrize(
    ("text", "found"),
    [("", [BOB, JOHN]), ("BO", [BOB, JOHN]), ("ss", [JOHN]), ("john", [JOHN]), ("post", [])],
)
def test_a_query_matches_names_and_the_start_of_addresses(text, found):
    assert formats.matching([BOB, JOHN], text) == found


def test_mutt_gets_a_status_line_and_then_tabs():
    assert formats.mutt_answer([JOHN]).split("\n")[1:] == [
        "boss@contact.hashpost.alt\tboss\tjohn@acme.hashpost.alt"
    ]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (b"To: bob@contact.hashpost.alt\r\n", b"To: key@b.test\r\n"),
        (b"CC: x@y.test,\r\n Bob <BOB@Contact.Hashpost.ALT>\r\n", b"CC: x@y.test,\r\n Bob <key@b.test>\r\n"),
        (b'Reply-To: team:"bob"@contact.hashpost.alt;\n', b"Reply-To: team:key@b.test;\n"),
        (b"To: jim.bob@contact.hashpost.alt\r\n", b"To: jim.bob@contact.invalid\r\n"),
        (b"To: bob@contact.hashpost.alt.example.org\r\n", None),
        (b"Subject: bob@contact.hashpost.alt\r\n", None),
        (b"To: " + b"a" * (1 << 20) + b"\r\n", None),
    ],
    ids=range(7),
)
def test_pet_names_leave_the_address_fields_and_nothing_else_changes(before, after):
    rest = b"X: y\r\n\r\nTo: bob@contact.hashpost.alt\r\n"
    assert without_pet_names(before + rest, {"bob": "key@b.test"}.get) == (after or before) + rest
