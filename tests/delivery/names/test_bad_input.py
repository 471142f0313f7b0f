"""Whatever is typed, and whatever a stranger signs, ends in a result or in an error that names its cause."""

from contextlib import suppress

import msgspec
from hypothesis import given, settings
from hypothesis import strategies as st
from nacl.signing import SigningKey

from delivery.contacts import ratchet
from delivery.invitations import codes
from delivery.names import spelling, tokens
from delivery.wire import names
from delivery.wire.proof import PARTS, Proof
from storage.errors import HashpostError

KEY, JOHN = SigningKey(bytes(32)), spelling.person("john")
GOOD = names.NameRecord("keys.test", JOHN.hash, 1, "a.test", Proof(0, (0,) * PARTS))

values = st.recursive(
    st.none() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=8) | st.binary(max_size=40),
    lambda inner: (
        st.lists(inner, max_size=PARTS) | st.dictionaries(st.sampled_from(["bits", "nonces", "key"]), inner)
    ),
    max_leaves=20,
)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.sampled_from(GOOD.__struct_fields__), values)
def test_a_signed_record_with_any_value_in_any_field(field, value):
    signed = msgspec.structs.replace(GOOD, **{field: value}).signed(KEY)
    with suppress(HashpostError):
        holding = names.checked(names.NameState(1, signed), "keys.test", JOHN.hash)
        assert holding.route
        assert holding.record.hash == JOHN.hash


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.text(st.characters(), max_size=60) | st.text("ab2@.- ", max_size=200))
def test_any_text(text):
    for read in (codes.read, codes.read_phrase, spelling.pet_name, lambda typed: tokens.read(typed, JOHN)):
        with suppress(HashpostError):
            read(text)
    with suppress(HashpostError):
        ratchet.parse(b"\x01" + text.encode(errors="surrogatepass"))
    with suppress(HashpostError):
        name = spelling.person(text)
        assert spelling.person(str(name)) == name
