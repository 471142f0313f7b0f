import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smtpsubmit import syntax
from smtpsubmit.replies import Refused
from tests.smtpsubmit import properties

WORDS = [
    b"\r",
    b"\n",
    b"\r\n",
    b".",
    b"\r\n.\r\n",
    b"x",
    b"MAIL FROM:",
    b"RCPT TO:",
    b" SIZE=",
    b"\xff",
    b"\0",
]
WORDS += [b"<", b">", b"@", b'"', b"\\", b" ", b"1", b"a" * 26, b"hashpost.alt", "ü".encode()]


@settings(derandomize=True, deadline=None, max_examples=400)
@given(st.binary(min_size=1, max_size=1), st.lists(st.sampled_from(WORDS), max_size=25))
def test_any_input_in_any_pieces(size, words):
    properties.check(size + b"".join(words))


@pytest.mark.parametrize("seed", properties.SEEDS)
def test_fuzzing_seeds(seed):
    properties.check(seed)


@pytest.mark.parametrize(
    ("text", "address", "parameters"),
    [
        ("from:<>", "", {}),
        ("FROM: <a@b>  size=1 SMTPUTF8", "a@b", {"SIZE": "1", "SMTPUTF8": ""}),
        ("FROM:a@b", "a@b", {}),
        ('FROM:<@x,@y:"a> b"@c>', '"a> b"@c', {}),
        ("FROM:<zoë@bücher.example>", "zoë@bücher.example", {}),
    ],
)
def test_paths(text, address, parameters):
    assert syntax.path("FROM", text) == syntax.Path(address, parameters)


@pytest.mark.parametrize(
    "text",
    ["", "TO:<a@b>", "FROM:<a@b", "FROM:<a b@c>", "FROM:<a@b>x", "FROM:<a@b> A A", f"FROM:<{'a' * 253}@b>"],
)
def test_bad_paths(text):
    with pytest.raises(Refused):
        syntax.path("FROM", text)
