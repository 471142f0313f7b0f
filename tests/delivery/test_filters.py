"""Filters on arriving mail, with several devices that do not hear of each other in time."""

import random

import pytest
import pytest_twisted

from delivery.filters import arrivals, scripts
from delivery.incoming.filing import file_message
from delivery.state.origin import SEALED, Origin
from storage.backends.local import LocalStore
from tests.delivery.world import letter, until

TOKEN = "ab" * 20
REQUIRE = 'require ["fileinto", "copy", "mailbox", "imap4flags", "body", "envelope", "variables"];'


async def use(user, script):
    await user.account.write(lambda writer: scripts.save(writer, script and REQUIRE + script))


async def arrive(user, message, token=TOKEN, origin=SEALED):
    blocks = (message[at : at + (4 << 20)] for at in range(0, len(message), 4 << 20))
    await file_message(user.account, user.courier.book, None, token, blocks, origin)


def filed(user):
    """Each folder that has mail, with the flags of each of its messages."""

    def read(reader):
        rows = {box.name: reader.rows(box.id) for box in reader.mailboxes().values()}
        return {name: [row.flags for row in some] for name, some in rows.items() if some}

    return user.account.peek(read)


@pytest_twisted.ensureDeferred
async def test_a_script_reads_the_verdict_and_cannot_change_it(world):
    site = world.site()
    alice, bob = await site.user("alice"), await site.user("bob")
    await use(
        alice,
        f"""if hasflag "$Verified" {{ setflag "kept"; }} else {{ addflag "$verified $Sealed"; }}
        if allof (envelope "from" "{bob.address}", envelope "to" "{alice.address}") {{
            fileinto :create "Signed";
        }} elsif header :contains "subject" "friend" {{
            fileinto :create :flags "\\\\Flagged" "Friends";
        }} elsif header :is "Hashpost-Sender" "unauthenticated" {{
            fileinto :create "Unsigned";
        }}""",
    )
    await bob.send(alice.address)
    await until(lambda: filed(alice) == {"Signed": ["$Verified kept"]})
    planted = f"Hashpost-Sender: {bob.address}; from=match\r\n"
    await arrive(alice, letter(bob.address, alice.address, "your friend", extra=planted), "01")
    await arrive(alice, letter(bob.address, alice.address, extra=planted), "02")
    await arrive(alice, letter("carol@example.org", alice.address, "a friend"), "03")
    assert filed(alice) == {
        "Signed": ["$Verified kept"],
        "Junk": [""],
        "Unsigned": [""],
        "Friends": ["\\Flagged"],
    }
    assert "Friends" in alice.account.peek(lambda reader: reader.subscriptions())


@pytest_twisted.ensureDeferred
async def test_discard_and_failures_lose_nothing(world):
    alice = await world.site().user("alice")
    await use(alice, 'if header :is "subject" "a" { discard; stop; } fileinto "Archive"; fileinto "Gone";')
    await arrive(alice, letter("x@example.org", "y@example.org", "a"), "01")
    await arrive(alice, letter("x@example.org", "y@example.org", "b"), "02")
    assert filed(alice) == {"Trash": [""], "INBOX": [""]}
    assert "there is no folder 'Gone'" in await alice.problems()
    await use(alice, 'require "from-a-later-release";')
    assert not await alice.problems()
    await arrive(alice, letter("x@example.org", "y@example.org", "c"), "03")
    assert filed(alice) == {"Trash": [""], "INBOX": ["", ""]}


@pytest_twisted.ensureDeferred
async def test_fetched_mail_keeps_what_its_provider_knew(world, monkeypatch):
    alice = await world.site().user("alice")
    await use(alice, 'if envelope :is "to" "alice+bills@one.test" { fileinto :flags "bill" "Archive"; }')
    origin = Origin("alice@one.test", junk=True, flags=frozenset(["\\Seen"]))
    tagged = letter("x@example.org", "y@example.org", extra="Delivered-To: alice+bills@one.test\r\n")
    await arrive(alice, tagged, "01", origin)
    await arrive(alice, letter("x@example.org", "y@example.org"), "02", origin)
    monkeypatch.setattr("delivery.sieve.interpreter.run", lambda *arguments: 1 / 0)
    await arrive(alice, tagged, "03")
    assert filed(alice) == {"Archive": ["\\Seen bill"], "Junk": ["\\Seen"], "INBOX": [""]}
    assert "an internal error" in await alice.problems()


@pytest_twisted.ensureDeferred
async def test_a_large_message_is_read_and_copied_whole(world):
    alice = await world.site().user("alice")
    await use(alice, 'if body :contains "needle" { fileinto :copy "Archive"; }')
    message = letter(
        "x@example.org", "y@example.org", body=random.Random(1).randbytes(2 << 20).hex().encode()
    )
    await arrive(alice, message := message + b"needle\r\n")
    for folder in ("INBOX", "Archive"):
        assert [one.endswith(message) for one in await alice.messages(folder)] == [True]


KEEP, NONE = 'addflag "kept";', None
MOVE, OTHER = 'fileinto "Archive";', 'fileinto "Trash";'
CREATE, COPY = 'fileinto :create "New"; fileinto "Archive";', 'fileinto :copy "Archive";'


@pytest.mark.parametrize(
    ("each", "result"),
    [
        ((MOVE, MOVE), {"Archive": [""]}),
        ((COPY, COPY), {"Archive": [""], "INBOX": [""]}),
        ((CREATE, CREATE), {"Archive": [""], "New": [""]}),
        ((NONE, MOVE), {"Archive": [""]}),
        ((KEEP, NONE), {"INBOX": ["kept"]}),
        ((MOVE, OTHER), {"Trash": [""]}),
        ((OTHER, COPY), {"Trash": [""]}),
        ((CREATE, COPY, MOVE), {"Archive": [""]}),
    ],
)
@pytest_twisted.ensureDeferred
async def test_devices_that_all_collect_end_with_one_result(world, monkeypatch, each, result):
    path = world.folder / "shared.sqlite"
    devices = [await world.site(LocalStore(path)).user("alice")]
    devices += [await world.site(LocalStore(path)).login("alice") for _ in each[1:]]
    with monkeypatch.context() as patch:
        patch.setattr("storage.sync.engine.Engine.receive", lambda *arguments, **keywords: None)
        for device, script in zip(devices, each, strict=True):
            await device.account.flush()  # No look at the store is under way after this.
            await use(device, script)
            await arrive(device, letter("x@example.org", "y@example.org"))
        assert all(device.account.peek(lambda r: len(r.records(f"filed {TOKEN}"))) <= 1 for device in devices)

    async def agreed():
        for device in devices * 2:
            await device.account.flush()
        return all(filed(device) == result for device in devices)

    await until(agreed, "one result", 20)
    for device in devices:
        assert all([(await device.messages(folder))[0].endswith(b"A secret.\r\n") for folder in result])


@pytest.mark.parametrize(("expunged", "left"), [(False, "Trash"), (True, "Archive")])
@pytest_twisted.ensureDeferred
async def test_devices_that_learn_of_each_others_result_at_a_login_keep_one(
    world, monkeypatch, expunged, left
):
    path = world.folder / "shared.sqlite"
    devices = [await world.site(LocalStore(path)).user("alice")]
    devices += [await world.site(LocalStore(path)).login("alice")]
    with monkeypatch.context() as patch:
        patch.setattr("storage.sync.engine.Engine.receive", lambda *arguments, **keywords: None)
        for device, script in zip(devices, (MOVE, OTHER), strict=True):
            await device.account.flush()
            await use(device, script)
            await arrive(device, letter("x@example.org", "y@example.org"))
            if expunged and script == OTHER:  # As on a device of the first release, which shows both.
                trash = device.account.mailbox("Trash").id
                await device.account.write(lambda writer, box=trash: writer.expunge(box, writer.uids(box)))
            await device.account.flush()
            await device.lock()
    await devices[0].unlock()
    await until(lambda: filed(devices[0]) == {left: [""]}, "one result", 20)
    assert not devices[0].account.peek(lambda reader: arrivals._surplus(reader, [f"filed {TOKEN}"]))
    assert filed(devices[0]) == {left: [""]}
