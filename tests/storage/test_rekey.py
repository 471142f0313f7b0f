"""Rekeys, on devices that share a store in memory. The thief has a data directory, and the store."""

import os
import shutil
import threading
import time
from contextlib import contextmanager, suppress

import msgspec
import pytest
from msgspec.structs import astuple
from pytest_twisted import ensureDeferred

from storage import confirming, files, generations, keybox, known, opening
from storage.errors import AlreadyExists, Damaged, Invalid, LoginFailed, NewerFormat, Superseded, Unavailable
from storage.log.stamps import NEVER
from storage.names import space_of
from storage.rekey import leftovers, records, rejoining, resealing
from storage.replica import lineage, places, pushed
from storage.replica.database import Database
from storage.replica.operations import Flag, Place, Put
from storage.sealing import compress, store_sealer
from storage.sync import devices, endings, packs
from storage.sync.worker import Worker
from tests.storage.simulation.memory import Link, Memory
from tests.storage.simulation.rekeys import opened_by
from tests.storage.test_account import append, contents, mail
from tests.storage.test_accounts import Faulty, device, opens, store, until  # noqa: F401

# ruff: noqa: F811

TOO_NEW = msgspec.msgpack.encode({"version": 99})


@pytest.fixture(autouse=True)
def background(monkeypatch):
    """A device goes to the store only when it is told to, and nobody stops waiting for that.

    Devices that start after a call of the function that this gives also go by themselves.
    """
    real = Worker._round
    monkeypatch.setattr(Worker, "_round", lambda self, listing: self._wake.wait() and None)
    for module, name in ((confirming, "_FIRST_PULL"), (opening, "_LAST_PUSH"), (known, "_STATUS_PATIENCE")):
        monkeypatch.setattr(module, name, 60)
    return lambda: monkeypatch.setattr(Worker, "_round", real)


async def enter(accounts, password):
    return (await accounts.login("alice", password)).account


async def filled(device, name="laptop", **options):
    """An account with three messages in one pack, the second of them expunged."""
    accounts = device(name, **options)
    await accounts.create("alice", "old")
    account = await enter(accounts, "old")
    inbox = account.mailbox("INBOX").id
    for n in (1, 2, 3):
        await append(account, "INBOX", mail(n), flags=["\\Flagged"] * (n == 3))
    await account.write(lambda writer: writer.expunge(inbox, [2]))
    await account.write(lambda writer: writer.put_record("filters", "script", b"keep;"))
    await account.sync()
    return accounts, account


async def rekey(accounts, old="old", new="new", **options):
    return (await accounts.rekey("alice", old, new, **options)).lease.account


def numbering(account):
    return {
        box.name: (
            box.id,
            box.uidnext,
            [(r.uid, r.id, r.flags) for r in account.peek(lambda r, b=box: r.rows(b.id))],
        )
        for box in account.mailboxes.values()
    }


def hide_the_rekey(memory):
    """What a thief can do to a device that was off. Returns the function that undoes it."""
    hidden = {key: row for key, row in memory.rows.items() if key[0] == generations.INDEX or NEVER in key[1]}
    for key in hidden:
        del memory.rows[key]
    return lambda: memory.rows.update(hidden)


@pytest.fixture
def unhurried(monkeypatch):
    """Nothing is sealed again until the function that this gives is called."""
    step = resealing.Resealer.step
    monkeypatch.setattr(resealing.Resealer, "step", lambda self, progress=None: False)
    return lambda: monkeypatch.setattr(resealing.Resealer, "step", step)


@ensureDeferred
async def test_everything_stays_but_the_keys_and_the_old_objects_leave(device, store, unhurried):
    accounts, before = await filled(device)
    await accounts.add_password("alice", "old", "other")
    code = await accounts.new_recovery_code("alice", "old")
    shown, modseq, closed = numbering(before), before.mailbox("INBOX").modseq, []
    before.watch(lambda change: closed.append(change.closed))
    done = await accounts.rekey("alice", "old", "new")
    account = done.lease.account
    assert (account.retired, done.resumed, any(closed)) == ([before.keys], False, True)
    assert not {*astuple(account.keys)} & {*astuple(before.keys)}
    assert numbering(account) == shown and account.mailbox("INBOX").modseq > modseq
    assert account.peek(lambda reader: reader.record("filters", "script")) == b"keep;"
    status = await accounts.status("alice")
    assert (status.to_reseal, status.problems, status.uncached_messages) == (3, [], 0)
    assert await contents(await enter(device("before"), "new"), "INBOX") == [mail(1), mail(3)]

    for where in (accounts, device("fresh")):
        assert not await opens(where, "old") and not await opens(where, "other")
        with pytest.raises(LoginFailed):
            await where.recover("alice", code, "third")
        for keys in (before.keys, account.keys):
            assert await opens(where, "new", f"{keys.public.fingerprint}@example.org")
    with pytest.raises(AlreadyExists):
        await device("another").create("alice", "any")

    unhurried()
    await account.sync()
    memory = store.alice.memory
    assert (await accounts.status("alice")).to_reseal == 0
    assert opened_by(before.keys, memory) == set() and opened_by(account.keys, memory)
    assert not [name for name in memory.blobs if name.startswith("blob/")]
    assert (await account.verify()).ok
    last = device("last")
    await last.recover("alice", done.recovery_code, "third")
    assert await contents(await enter(last, "third"), "INBOX") == [mail(1), mail(3)]


@ensureDeferred
async def test_a_password_that_the_account_has_had_is_never_used_again(device, store):
    accounts, _ = await filled(device)
    await accounts.change_password("alice", "old", "second")
    for new in ("old", "second"):
        with pytest.raises(Invalid, match="never had"):
            await rekey(accounts, "second", new)
    assert not generations.listed(store.alice)
    with pytest.raises(LoginFailed):
        await rekey(accounts, "wrong", "second")
    await rekey(accounts, "second")
    for change in (accounts.change_password, accounts.add_password, accounts.rekey):
        with pytest.raises(Invalid, match="a thief may know it"):
            await change("alice", "new", "old")


@ensureDeferred
async def test_a_device_that_is_too_old_is_named_before_anything_changes(device, store):
    accounts, account = await filled(device)
    record = b"\x82\xa4name\xa5phone\xa6active\x01"
    await account.write(lambda writer: writer.put_record(devices.SPACE, "0" * 16, record))
    await account.sync()
    before = store.alice.memory.snapshot()
    with pytest.raises(Invalid, match=r"too old for a rekey on phone \(0{16}\)"):
        await rekey(accounts)
    assert store.alice.memory.snapshot() == before
    await account.forget_device("0" * 16)
    assert (await rekey(accounts)).retired


@ensureDeferred
async def test_another_device_stops_and_then_joins_with_its_work_and_uids(device, store, tmp_path):
    accounts, _ = await filled(device)
    link = Link(store.alice.memory)
    (own := Faulty()).links[space_of("alice")] = link
    desk = device("desk", on=own)
    there = await enter(desk, "old")
    link.online = False
    await append(there, "INBOX", mail("unsent"))
    await there.write(lambda writer: writer.set_flags(there.mailbox("INBOX").id, [1], ["\\Seen"], []))
    await there.write(lambda writer: writer.create("Made offline"))
    shown = numbering(there)
    await rekey(accounts)
    await rekey(accounts, "new", "newer")  # It sleeps through two.
    old = opened_by(there.keys, link.memory)
    link.online = True
    with pytest.raises(Superseded):
        await there.flush()
    await until(lambda: not desk.opened())
    with pytest.raises(LoginFailed, match="Log in with the new password"):
        await enter(desk, "old")
    assert opened_by(there.keys, link.memory) <= old
    assert "has been given new keys" in (await desk.trouble("alice"))[0].text
    undo = hide_the_rekey(link.memory)
    assert not await opens(desk, "old")
    undo()

    joined = await enter(desk, "newer")
    assert numbering(joined) == shown
    await joined.sync()
    here = await enter(accounts, "newer")
    await here.sync()
    assert await contents(here, "INBOX") == [mail(1), mail(3), mail("unsent")]
    assert here.mailbox("Made offline") and here.mailbox("INBOX").unseen == 2
    assert len(await here.devices()) == 2 and (await desk.status("alice")).problems == []


@pytest.mark.parametrize("remembers", [True, False])
@ensureDeferred
async def test_a_device_from_which_the_thief_hides_the_rekey_brings_only_its_own_work(
    device, store, tmp_path, monkeypatch, unhurried, remembers
):
    accounts, account = await filled(device)
    for name in ("desk", "thief"):
        await (await enter(other := device(name, cache_size=0), "old")).sync()
        await other.close()
    await rekey(accounts)
    await accounts.close()
    undo = hide_the_rekey(store.alice.memory)
    thief = await enter(stolen := device("thief"), "old")
    await append(thief, "INBOX", mail("forged"))
    await thief.write(lambda writer: writer.expunge(thief.mailbox("INBOX").id, [1]))
    await thief.write(lambda writer: writer.put_record("filters", "script", b"redirect;"))
    await thief.flush()
    await stolen.close()
    if not remembers:
        monkeypatch.setattr(pushed, "KEPT", 0)
    there = await enter(desk := device("desk", cache_size=0), "old")
    await there.flush()
    await append(there, "Drafts", mail("own"))
    await there.sync()  # Its body is now in the old generation alone.
    await there.write(lambda writer: writer.put_record("cards", "ann", b"own"))
    await there.flush()
    assert await contents(there, "INBOX") == [mail(3), mail("forged")]
    assert (await there.status()).uncached_messages
    await desk.close()
    undo()
    unhurried()
    account = await enter(device(), "new")
    await account.sync()

    joined = await enter(device("desk"), "new")
    assert ["1 message(s)" in problem.text for problem in joined.problems()] == [True] * remembers
    await joined.sync()
    await account.sync()
    for one in (joined, account):
        assert sorted(await contents(one, "INBOX")) == [mail(1), mail(3)]
        assert one.peek(lambda r: (r.record("filters", "script"), r.record("cards", "ann"))) == (
            b"keep;",
            b"own",
        )
        assert mail("own") in await contents(one, "Drafts" if remembers else "Recovered")
        assert bool(one.mailbox("Recovered")) != remembers
    assert [uid for uid, *_ in numbering(joined)["INBOX"][2]] == [2, 4]


@ensureDeferred
async def test_an_old_pack_that_the_thief_writes_anew_is_not_believed(device, store, unhurried):
    accounts, old = await filled(device)
    await rekey(accounts)
    sealer = store_sealer(old.keys)
    for pack in packs.finished(store.alice.memory.blobs):
        members, writer = (
            packs.PackReader(store.alice, sealer, pack).members(),
            packs.PackWriter(store.alice, sealer, pack),
        )
        for member in members:
            writer.add(member.message, member.summary, [compress(mail(7))])
        writer.finish()
    await accounts.close()
    fresh = await enter(device("fresh"), "new")
    with pytest.raises(Damaged):
        await contents(fresh, "INBOX")
    await fresh.flush()
    await (await enter(device(), "new")).sync()
    await fresh.sync()
    assert await contents(fresh, "INBOX") == [mail(1), mail(3)]


@ensureDeferred
async def test_mail_that_an_old_device_has_repacked_is_found(device, store, unhurried):
    accounts, _ = await filled(device, cache_size=0)
    await (await enter(desk := device("desk", grace=0), "old")).sync()
    await desk.close()
    await rekey(accounts)
    await accounts.close()
    undo, carried = hide_the_rekey(store.alice.memory), set(packs.listed(store.alice))
    there = await enter(desk := device("desk", grace=0), "old")
    await there.forget_device(next(one.id for one in await there.devices() if not one.this))
    await there.sync()
    await desk.close()
    assert not carried & set(packs.listed(store.alice))
    undo()
    unhurried()
    await (await enter(device("fresh"), "new")).sync()
    assert await contents(await enter(device("last"), "new"), "INBOX") == [mail(1), mail(3)]


@pytest.mark.parametrize("thief_is_first", [True, False])
@ensureDeferred
async def test_the_thief_rekeys_too(device, store, tmp_path, unhurried, monkeypatch, thief_is_first):
    accounts, _ = await filled(device, cache_size=0)
    await accounts.close()
    shutil.copytree(tmp_path / "laptop", tmp_path / "thief")
    owner, stolen = device(cache_size=0), device("thief")
    first, second = [(stolen, "theirs"), (owner, "new")][:: 1 if thief_is_first else -1]
    await rekey(first[0], new=first[1])
    with pytest.raises(Superseded, match="--anyway"):
        await rekey(second[0], new=second[1])
    await rekey(second[0], new=second[1], anyway=True)
    account, thief = await enter(owner, "new"), await enter(stolen, "theirs")
    await append(account, "INBOX", mail("secret"))
    await account.flush()
    await owner.close()
    unhurried()
    await thief.sync()
    await thief.verify()
    assert await contents(thief, "INBOX") == [mail(1), mail(3)]
    owner = device(cache_size=0)
    assert not await opens(owner, "theirs") and not await opens(stolen, "new")
    for one in (await enter(owner, "new"), await enter(device("fresh"), "new")):
        assert await contents(one, "INBOX") == [mail(1), mail(3), mail("secret")]
    monkeypatch.setattr(leftovers, "RIVALS_TIME", -1)
    await one.sync()
    assert opened_by(one.retired[0], store.alice.memory) == set()


@ensureDeferred
async def test_forged_signs_of_a_rekey_lead_nowhere(device, store):
    accounts, account = await filled(device)
    root = store.alice
    # The store has no keys, so its rows count for nothing.
    root.put_rows(generations.INDEX, {"a" * 16: os.urandom(64)})
    root.put_rows("log", {endings.key_of("a" * 16): os.urandom(400)})
    root.put_rows(f"keys.{'a' * 16}", {"salt": TOO_NEW})
    await account.sync()
    await accounts.close()
    assert await accounts.trouble("alice") == []
    # The thief offers keys of their own under the password that the device knows, and takes its box away.
    opened = keybox.open_box(lambda keys: root.get_rows("keys", keys), space_of("alice"), "password", "old")
    lure = keybox.successor(opened, "old")
    generations.of(root, lure.keys, lure.retired).put_rows("keys", lure.rows)
    endings.write(root, store_sealer(opened.keys), generations.id_of(lure.keys.public))
    root.delete_rows("keys", root.list_rows("keys"))
    accounts = device()
    assert not await opens(accounts, "old")
    assert accounts.find("alice").public == opened.keys.public
    account = await rekey(accounts, anyway=True)
    assert account.retired == [opened.keys]
    assert await contents(await enter(device("fresh"), "new"), "INBOX") == [mail(1), mail(3)]


@ensureDeferred
async def test_a_store_that_goes_back_to_before_the_rekey_takes_no_device_with_it(device, store):
    accounts, old = await filled(device)
    before = store.alice.memory.snapshot()
    await append(await rekey(accounts), "INBOX", mail("secret"))
    await accounts.close()
    store.alice.memory.restore(before)
    accounts = device()
    assert not await opens(accounts, "old")
    seeded = await accounts.reseed("alice", "new")
    await seeded.lease.account.sync()
    assert opened_by(old.keys, store.alice.memory) == set()
    fresh = device("fresh")
    assert not await opens(fresh, "old")
    assert await contents(await enter(fresh, "new"), "INBOX") == [mail(1), mail(3), mail("secret")]


@ensureDeferred
async def test_a_device_keeps_its_old_replica_while_the_new_log_is_withheld(device, store):
    accounts, _ = await filled(device)
    await enter(desk := device("desk"), "old")
    await desk.close()
    await rekey(accounts)
    await accounts.close()
    memory = store.alice.memory
    memory.rows = {key: row for key, row in memory.rows.items() if key[0][:4] != "log."}
    desk = device("desk")
    with pytest.raises(Unavailable, match="hashpost verify"):
        await enter(desk, "new")
    assert desk.find("alice").public != accounts.find("alice").public
    await (await enter(device(), "new")).verify()
    assert await contents(await enter(desk, "new"), "INBOX") == [mail(1), mail(3)]


@ensureDeferred
async def test_no_password_that_the_old_keys_ever_had_leads_to_the_thiefs(device, store):
    accounts, account = await filled(device)
    await accounts.change_password("alice", "old", "second")
    await enter(desk := device("desk"), "second")
    await desk.close()
    await rekey(accounts, "second")
    stolen = keybox.Opened("alice", account.keys, "", {})
    lure = keybox.successor(stolen, "old")
    generations.of(store.alice, lure.keys, lure.retired).put_rows("keys", lure.rows)
    store.alice.put_rows("keys", {"salt": TOO_NEW})
    for _ in range(2):
        with pytest.raises((LoginFailed, NewerFormat)):
            await enter(device("desk"), "old")
        store.alice.delete_rows("keys", ["salt"])
    store.alice.put_rows("keys", {"salt": TOO_NEW})
    for name in ("desk", "fresh"):
        assert await contents(await enter(device(name), "new"), "INBOX") == [mail(1), mail(3)]


@ensureDeferred
async def test_the_same_rekey_on_a_second_device_joins_the_first(device, store):
    accounts, _ = await filled(device)
    await enter(desk := device("desk"), "old")
    first = await rekey(accounts)
    second = await desk.rekey("alice", "old", "new", anyway=True)
    assert (second.resumed, second.lease.account.keys) == (True, first.keys)
    assert len(generations.listed(store.alice)) == 1


@ensureDeferred
async def test_a_thief_who_has_changed_the_password_is_overruled_from_a_device_that_was_off(device, store):
    accounts, _ = await filled(device)
    await accounts.close()
    await device("thief").change_password("alice", "old", "theirs")
    accounts = device()
    for _ in range(2):  # The owner cannot know of it before the first try.
        with pytest.raises(Invalid, match="If a thief did, add --anyway"):
            await rekey(accounts)
    assert await contents(await rekey(accounts, anyway=True), "INBOX") == [mail(1), mail(3)]
    assert not await opens(device("fresh"), "theirs")


@ensureDeferred
async def test_what_a_thief_has_planted_neither_stops_a_rekey_nor_outranks_the_owner(device, store):
    accounts, _ = await filled(device)
    await accounts.close()
    thief, never = await enter(stolen := device("thief"), "old"), "f" * 32

    def plant(tx):
        rekeyed = msgspec.msgpack.encode(records.Rekey(0, {}, TOO_NEW, []))
        tx.put_record(records.SPACE, thief.public.fingerprint, rekeyed)
        tx.emit(Put(never, "filters", "script", b"redirect;"))
        tx.emit(Flag(never, [row.id for row in tx.rows(thief.mailbox("INBOX").id)], ["\\Deleted"], []))
        for one, pack in zip(
            places.located(tx.db, places.stored(tx.db)), (None, "aa-5", "../a b"), strict=True
        ):
            size = places.known_packs(tx.db)[one.pack]
            tx.emit(Place(never, pack or one.pack, size, 3, [(one.id, one.start, one.length)]))

    await thief.write(plant)
    await thief.flush()
    await stolen.close()
    account = await rekey(accounts := device())
    await account.write(lambda writer: writer.put_record("filters", "script", b"mine;"))
    await account.write(
        lambda writer: writer.set_flags(account.mailbox("INBOX").id, [1, 3], [], ["\\Deleted"])
    )
    await account.sync()
    status, fresh = await accounts.status("alice"), await enter(device("fresh"), "new")
    assert (status.to_reseal, status.problems, fresh.mailbox("INBOX").deleted) == (0, [], 0)
    assert fresh.peek(lambda reader: reader.record("filters", "script")) == b"mine;"
    assert await contents(fresh, "INBOX") == [mail(1), mail(3)]


@ensureDeferred
async def test_older_mail_that_was_withheld_from_the_rekey_is_recovered_by_a_device_that_has_it(
    device, store
):
    accounts, _ = await filled(device)
    there, phone = await enter(desk := device("desk"), "old"), await enter(lost := device("phone"), "old")
    await accounts.close()
    rows = dict(store.alice.memory.rows)
    await append(phone, "INBOX", mail("withheld"))
    await phone.flush()
    await there.sync()
    for one in (desk, lost):
        await one.close()
    store.alice.memory.rows, then = rows, int(time.time())
    await until(lambda: time.time() > then + 1)
    await rekey(device())
    assert await contents(await enter(device("desk"), "new"), "Recovered") == [mail("withheld")]


@ensureDeferred
async def test_left_alone_devices_stop_and_seal_again_and_only_the_others_suspect_a_thief(
    device, store, background
):
    background()
    accounts, here = await filled(device)
    there, alerts = await enter(desk := device("desk"), "old"), {"here": [], "there": []}
    for account, heard in zip((here, there), alerts.values(), strict=True):
        account.watch(lambda change, heard=heard: heard.extend(change.alerts))
    account = await rekey(accounts)
    await until(lambda: not desk.opened())
    await until(lambda: not account.peek(resealing.messages_left))
    assert "has been given new keys" in alerts["there"][0]
    assert all("This device has begun a rekey" in alert for alert in alerts["here"])


def cut_short(*arguments):
    raise Unavailable("cut short")


@pytest.mark.parametrize("is_lost", [False, True])
@ensureDeferred
async def test_a_device_does_not_take_its_own_unfinished_rekey_for_a_thiefs(device, monkeypatch, is_lost):
    accounts, _ = await filled(device)
    with monkeypatch.context() as patch:
        patch.setattr(rejoining, "build", cut_short)
        with pytest.raises(Unavailable, match="cut short"):
            await rekey(accounts)
    own = Superseded("alice", own=True)
    assert {*await accounts.trouble("alice"), *(await accounts.status("alice")).problems} == {own.problem}
    with pytest.raises(Superseded, match="the same two passwords"):
        await rekey(accounts, new="other")
    with pytest.raises(LoginFailed, match="the same two passwords"):
        await enter(accounts, "old")
    new = "other" if is_lost else "new"
    await (await rekey(accounts, new=new, anyway=is_lost)).sync()
    assert [*await accounts.trouble("alice"), *(await accounts.status("alice")).problems] == []
    assert await contents(await enter(device("fresh"), new), "INBOX") == [mail(1), mail(3)]


class Crashes:
    """Keeps what a crash would leave after each write: to the store, to a replica, or of a file's name."""

    def __init__(self, patch, directory, link):
        self.directory, self.memory, self.left, lock = directory, link.memory, [], threading.RLock()
        writing = Database.writing

        @contextmanager
        def locked(database, durable=True):
            with database.write_lock, lock:
                with writing(database, durable) as db:
                    changes = db.total_changes
                    yield db
                    changes = db.total_changes - changes
                if changes:
                    self.note()

        def noting(write):
            def wrapped(*arguments, **options):
                with lock:
                    write(*arguments, **options)
                    self.note()

            return wrapped

        patch.setattr(Database, "writing", locked)
        patch.setattr(link, "fault", noting(lambda: None))
        for name in ("rename", "replace"):
            patch.setattr(os, name, noting(getattr(os, name)))
        patch.setattr(files, "remove_database", noting(files.remove_database))

    def note(self):
        found = {}
        for path in self.directory.rglob("*"):
            with suppress(OSError):
                if not path.name.endswith("-shm"):
                    found[path.relative_to(self.directory)] = path.read_bytes()
        state = found, self.memory.snapshot()
        if state not in self.left[-1:]:
            self.left.append(state)


@ensureDeferred
async def test_a_crash_at_every_write(device, store, tmp_path, monkeypatch):
    monkeypatch.setattr(lineage, "_identity", lambda path: path.name)  # A copy stands for the original.
    accounts, account = await filled(device)
    shown, old, before = numbering(account), account.keys, store.alice.memory.snapshot()
    with monkeypatch.context() as patch:
        crashes = Crashes(patch, tmp_path / "laptop", store.alice)
        await (await rekey(accounts)).sync()
        await accounts.close()
    assert len(crashes.left) > 50
    outcomes = set()
    for number, (found, stored) in enumerate(crashes.left):
        for path, data in found.items():
            (target := tmp_path / str(number) / path).parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(data)
        (again := Faulty()).links[space_of("alice")] = Link(memory := Memory())
        memory.restore(stored)
        accounts = device(str(number), on=again)
        if memory.snapshot() != before and accounts.find("alice").public == old.public:
            assert Superseded("alice", own=True).problem in (await accounts.status("alice")).problems, number
        if number % 2:  # Mail comes before the user tries again.
            account = await enter(accounts, "new" if generations.listed(again.alice) else "old")
            await append(account, "Drafts", mail("meanwhile"))
        done = await accounts.rekey("alice", "old", "new")
        account = done.lease.account
        await account.sync()
        outcomes.add(done.resumed)
        assert (account.retired, numbering(account)["INBOX"]) == ([old], shown["INBOX"]), number
        assert await contents(account, "INBOX") == [mail(1), mail(3)]
        assert await contents(account, "Drafts") == [mail("meanwhile")] * (number % 2)
        assert (await accounts.status("alice")).problems == [] and (await account.verify()).ok
        assert len(await account.devices()) == 1
        assert opened_by(old, memory) == set()
        assert len({partition for partition, _ in memory.rows if partition.startswith("keys")}) == 1
        assert await opens(accounts, "new") and not await opens(accounts, "old")
        await accounts.close()
    assert outcomes == {True, False}
