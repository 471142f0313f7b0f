from hashlib import sha256

import pytest

from delivery.names import spelling
from storage.errors import Invalid


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("john", "john@hashpost.alt"),
        ("John@HASHPOST.alt", "john@hashpost.alt"),
        ("john.doe@acme", "john.doe@acme.hashpost.alt"),
        ("john@Acme-Inc.hashpost.alt", "john@acme-inc.hashpost.alt"),
    ],
)
def test_a_name_has_one_spelling(text, address):
    assert str(spelling.person(text)) == address


@pytest.mark.parametrize(
    "text",
    [
        "",
        "@acme",
        "john@",
        "a..b",
        "a b",
        "jоhn",
        "\u212aim",
        "john\n",
        "x" * 65,
        "john@example.org",
        "a@b@c",
    ],
)
def test_what_is_no_name_is_refused(text):
    with pytest.raises(Invalid):
        spelling.person(text)


@pytest.mark.parametrize("text", ["local", "Contact", "contact.hashpost.alt"])
def test_reserved_organisations_are_refused(text):
    with pytest.raises(Invalid, match="reserved"):
        spelling.organisation(text)


def test_a_name_is_filed_under_the_hash_of_its_two_hashes():
    def filed(user, organisation):
        return sha256(sha256(user).digest() + sha256(organisation).digest()).digest()

    assert spelling.person("john@acme").hash == filed(b"john", b"acme")
    assert spelling.person("john").hash == filed(b"john", b"")
    assert spelling.organisation("acme").hash == filed(b"", b"acme")


def test_only_names_go_to_the_key_server():
    addresses = ["a@hashpost.alt", "a@b.hashpost.alt", "a@local.hashpost.alt", "a@contact.hashpost.alt"]
    assert [spelling.is_name(each) for each in [*addresses, "a@nothashpost.alt"]] == [True, True] + [
        False
    ] * 3
