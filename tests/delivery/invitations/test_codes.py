import re

import pytest
from pytest_twisted import ensureDeferred

from delivery.invitations import codes
from delivery.wire.channels import Day
from storage.errors import Invalid


def test_a_random_code_is_sixty_bits_in_three_groups():
    made = [codes.random_code() for _ in range(300)]
    assert all(re.fullmatch(r"\w{4}-\w{4}-\w{4}", code) for code in made)
    assert len(set(made)) == 300
    assert len(set("".join(made)) - {"-"}) == 32


@pytest.mark.parametrize(
    "typed", ["10ab-cdef-9xyz", " 10AB CDEF\n9XYZ ", "lOabcdef9xyz", "Io ab–cd ef–9x yz."]
)
def test_a_code_forgives_case_spacing_and_look_alikes(typed):
    assert codes.read(typed) == codes.Code("10abcdef9xyz")


def test_a_code_may_name_its_server():
    assert codes.read("10ab-cdef-9xyz @ Example.ORG") == codes.Code("10abcdef9xyz", "example.org")


def test_a_phrase_forgives_case_spacing_and_the_form_of_accents():
    chosen = codes.read_phrase("purple café under seven bridges")
    assert codes.read("Purple CAFE\u0301, underseven  bridges!") == chosen
    assert "purple" not in repr(chosen)


@pytest.mark.parametrize(
    "phrase", ["", "open sesame", "a b c d e f", "extraordinarily magnificent", "mango " * 9]
)
def test_a_short_phrase_is_refused(phrase):
    with pytest.raises(Invalid, match="too short"):
        codes.read_phrase(phrase)


@pytest.mark.parametrize("typed", ["", "10ab-cdef-9xy", "10ab-cdef-9xyzz", "10ab-cdef-9xyu", "x" * 2000])
def test_what_cannot_be_a_code_is_refused_before_any_stretching(typed):
    with pytest.raises(Invalid):
        codes.read(typed)


@ensureDeferred
async def test_the_salt_has_the_date_the_daily_value_and_the_server(monkeypatch):
    assert codes.MEMORY_KIB == 256 * 1024
    monkeypatch.setattr(codes, "MEMORY_KIB", 64)
    code, day = codes.Code("10abcdef9xyz"), Day(20000, b"a" * 32)
    cases = [
        (code, "a.test", day),
        (codes.Code("10abcdef9xyy"), "a.test", day),
        (code, "b.test", day),
        (code, "a.test", Day(20001, day.value)),
        (code, "a.test", Day(20000, b"b" * 32)),
    ]
    results = [await codes.stretched(*case) for case in cases]
    assert len(set(results)) == len(cases)
    assert await codes.stretched(*cases[0]) == results[0]
