import socket

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor

from delivery.names import spelling, validation
from tests.delivery.names.dns import serving

ACME, KEY = spelling.organisation("acme"), b"k" * 32
GOOD = validation.txt_record(ACME, KEY).encode()


@pytest.mark.parametrize(
    ("records", "outcome"),
    [
        ([[b"v=spf1 -all"], [GOOD]], "valid"),
        ([[GOOD[:20], GOOD[20:].upper()]], "valid"),
        ([[GOOD.split()[0]]], "name only"),
        ([[validation.txt_record(ACME, b"x" * 32).encode()]], "other key"),
        ([[validation.txt_record(spelling.organisation("other"), KEY).encode()]], "missing"),
        ([[GOOD.replace(b" ", b"0 ")], [b"\xff\xfe"]], "missing"),
        ([], "missing"),
        (None, "missing"),
    ],
)
@ensureDeferred
async def test_the_txt_record_decides(records, outcome):
    async with serving({"acme.test": records}) as server:
        assert await validation.check(reactor, "dns:acme.test", ACME, KEY, server) == outcome


@ensureDeferred
async def test_silence_is_not_taken_for_an_answer(monkeypatch):
    monkeypatch.setattr(validation, "_TRIES", (0.05,))
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        assert (
            await validation.check(reactor, "dns:acme.test", ACME, KEY, silent.getsockname()) == "unreachable"
        )


@ensureDeferred
async def test_claims_that_cannot_be_checked_are_not_valid():
    async with serving({}) as server:
        assert await validation.check(reactor, "pgp:1234", ACME, KEY, server) == "unknown method"
        assert await validation.check(reactor, "dns:\x1b[2J" + "x" * 300, ACME, KEY, server) == "unreachable"
