"""What the messages of a burst share, and what each still gets."""

import threading
from unittest.mock import patch

import pytest
from pytest_twisted import ensureDeferred

from delivery.incoming import collection
from delivery.transport.parsing import SHORT, parse
from delivery.wire import records
from delivery.wire.records import KeyRecord, WrongKey
from storage.errors import Invalid
from storage.keys import Keys
from tests.delivery.names.world import until
from tests.delivery.recovery.scenes import strangers, waiting


@ensureDeferred
async def test_a_burst_shares_an_upload_and_checked_records_but_no_look_up(world, monkeypatch):
    monkeypatch.setattr(collection, "_BETWEEN_DELETIONS", 3600)
    alice, bob = await strangers(world)
    await bob.gets(await alice.send(bob.address))
    await until(lambda: not waiting(world, bob), "the first envelope to be deleted with no pause")
    with (
        patch.object(bob.account, "flush", wraps=bob.account.flush) as flush,
        patch.object(alice.delivery.client, "look_up", wraps=alice.delivery.client.look_up) as look_up,
        patch.object(records._Claim, "opened", wraps=records._Claim.opened) as verify,
    ):
        for _ in range(5):
            await bob.gets(await alice.send(bob.address))
        assert (flush.call_count, look_up.call_count, verify.call_count) == (0, 5, 0)
        assert len(waiting(world, bob)) == 5
        await bob.courier.offices.collect_now()
        assert flush.call_count == 1 and not waiting(world, bob) and len(bob.inbox()) == 6


def test_a_record_that_was_checked_before_is_still_held_against_its_address_and_signature():
    record = KeyRecord.of(Keys.generate())
    assert KeyRecord.checked(record.signed, record.fingerprint) == record
    with pytest.raises(WrongKey):
        KeyRecord.checked(record.signed, Keys.generate().public.fingerprint)
    with pytest.raises(Invalid, match="bad signature"):
        KeyRecord.checked(record.signed[:-1] + b"\2", record.fingerprint)


@ensureDeferred
async def test_only_a_short_header_is_parsed_on_the_reactor():
    here = threading.get_ident()
    assert await parse(lambda header: threading.get_ident(), bytes(SHORT)) == here
    assert await parse(lambda header: threading.get_ident(), bytes(SHORT + 1)) != here
