import pytest

from delivery.contacts import formats
from delivery.contacts.formats import Card

BOB = Card("bob", "bob@contact.hashpost.alt", "b" * 26 + "@" + "long." * 30 + "test", None, True, "a b")
JOHN = Card("boss", "boss@contact.hashpost.alt", "j" * 26 + "@a.test", "john@acme.hashpost.alt", False, None)


def test_vcards_are_folded_and_hold_every_address():
    text = formats.vcards([BOB, JOHN])
    assert max(map(len, text.split("\r\n"))) == 75
    lines = text.replace("\r\n ", "").split("\r\n")
    assert lines.count("BEGIN:VCARD") == lines.count("END:VCARD") == 2
    assert [line for line in lines if line.startswith(("FN", "NICK"))] == [
        "FN:",
        "NICKNAME:bob",
        "FN:",
        "NICKNAME:boss",
    ]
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
        "boss@contact.hashpost.alt\t \tjohn@acme.hashpost.alt"
    ]
