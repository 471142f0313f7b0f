"""The key box and logging in, on two devices that share a store."""

import msgspec
import pytest
import pytest_twisted
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.task import deferLater

from storage import keybox, migrate, unlock
from storage.accounts import Accounts
from storage.backends.base import Store
from storage.errors import AlreadyExists, Invalid, Locked, LoginFailed, NewerFormat, Unavailable
from storage.names import space_of
from storage.options import Options
from storage.sync import problems
from tests.storage.simulation.memory import Link, Memory
from tests.storage.test_account import append, contents, mail


class Faulty(Store):
    def __init__(self):
        self.links = {}

    def space(self, name):
        return self.links.setdefault(name, Link(Memory()))

    @property
    def alice(self):
        return self.space(space_of("alice"))


@pytest.fixture
def store():
    return Faulty()


@pytest_twisted.async_yield_fixture()
async def device(tmp_path, store, cheap_keys):
    started = []

    def start(name="laptop", on=store, **options):
        started.append(Accounts(reactor, tmp_path / name, on, Options(poll=0.05, **options)))
        return started[-1]

    yield start
    for accounts in started:
        await accounts.close()


async def opens(accounts, password, user="alice"):
    try:
        (await accounts.login(user, password)).release()
    except LoginFailed:
        return False
    return True


async def until(condition):
    for _ in range(1500):
        if condition():
            return
        await deferLater(reactor, 0.02)
    pytest.fail("the condition never held")


async def made(device):
    accounts = device()
    created = await accounts.create("alice", "first")
    await accounts.close()
    return created


@ensureDeferred
async def test_a_second_device_logs_in_by_name_or_address(device):
    created = await made(device)
    assert await opens(device("one"), "first", "ALICE")
    other = device("two")
    assert await opens(other, "first", f"{created.public.fingerprint.upper()}@example.org")
    assert [(known.name, known.public) for known in other.known()] == [("alice", created.public)]
    assert not await opens(other, "wrong")
    assert not await opens(other, "first", "nobody")
    assert not await opens(other, "first", "a" * 26 + "@example.org")


@ensureDeferred
async def test_an_account_is_never_made_over_another(device, store):
    await made(device)
    before = store.alice.memory.snapshot()
    for accounts in (device(), device("other")):
        with pytest.raises(AlreadyExists):
            await accounts.create("Alice", "second")
    assert store.alice.memory.snapshot() == before


@pytest.mark.parametrize(
    ("name", "password"), [("", "x"), ("a@b", "x"), ("../a", "x"), ("a", ""), ("a", "x\ny")]
)
@ensureDeferred
async def test_unusable_names_and_passwords(device, name, password):
    with pytest.raises(Invalid):
        await device().create(name, password)


@ensureDeferred
async def test_passwords_are_normalised(device):
    await device().create("alice", "caf\u00e9")
    assert await opens(device("other"), "cafe\u0301")


@ensureDeferred
async def test_logins_at_once_open_the_box_once(device, monkeypatch):
    await made(device)
    stretches, stretch = [], keybox.Salt.stretch
    monkeypatch.setattr(keybox.Salt, "stretch", lambda *given: stretches.append(1) or stretch(*given))
    accounts = device()
    leases = await gatherResults([Deferred.fromCoroutine(accounts.login("alice", "first")) for _ in range(5)])
    assert (len(stretches), len({lease.account for lease in leases})) == (2, 1)


@ensureDeferred
async def test_the_account_locks_after_its_last_use_with_everything_uploaded(device):
    await made(device)
    accounts = device(lock_after=0.05)
    first, second = await accounts.login("alice", "first"), await accounts.login("alice", "first")
    first.release()
    first.release()
    await deferLater(reactor, 0.15)
    await append(second.account, "INBOX", mail(1))
    second.release()
    await until(lambda: not accounts.opened())
    await accounts.close()
    with pytest.raises(Locked):
        await second.account.write(lambda w: None)
    status = await accounts.status("alice")
    assert (status.open, status.exact, status.waiting_messages) == (False, True, 0)
    assert await contents((await device("other").login("alice", "first")).account, "INBOX") == [mail(1)]


@ensureDeferred
async def test_a_password_changed_elsewhere_stops_working_here_open_or_locked_or_offline(device, store):
    await made(device)
    running, stopped = device("running"), device("stopped")
    assert await opens(running, "first") and await opens(stopped, "first")
    await stopped.close()
    await device().change_password("alice", "first", "second")
    await running.opened()[0].receive()
    stopped = device("stopped")
    for accounts in (running, stopped):
        assert (await opens(accounts, "first"), await opens(accounts, "second")) == (False, True)
    await stopped.close()
    store.alice.online = False
    with pytest.raises(Unavailable):
        await device("stopped").login("alice", "first")


@ensureDeferred
async def test_a_store_that_brings_an_old_password_back_gains_nothing(device, store):
    await made(device)
    old = {key: row for key, row in store.alice.memory.rows.items() if key[0] == "keys"}
    await device().change_password("alice", "first", "second")
    store.alice.memory.rows.update(old)
    assert not await opens(device("other"), "first")


@ensureDeferred
async def test_several_passwords(device):
    await made(device)
    accounts = device()
    with pytest.raises(Invalid, match="only password"):
        await accounts.remove_password("alice", "first")
    await accounts.add_password("alice", "first", "second")
    assert await opens(accounts, "first") and await opens(accounts, "second")
    await accounts.remove_password("alice", "first")
    assert (await opens(accounts, "first"), await opens(accounts, "second")) == (False, True)
    await accounts.change_password("alice", "second", "second")
    await accounts.change_password("alice", "second", "first")
    assert await opens(device("other"), "first")


@ensureDeferred
async def test_recovery_replaces_every_password_and_the_code(device):
    code = (await made(device)).recovery_code
    accounts = device("other")
    assert not await opens(accounts, code)
    fresh = await accounts.recover("alice", code.upper().replace("-", " "), "second")
    assert (await opens(accounts, "first"), await opens(accounts, "second")) == (False, True)
    with pytest.raises(LoginFailed):
        await accounts.recover("alice", code, "third")
    await accounts.recover("alice", fresh, "third")


@pytest.mark.parametrize("writes", range(1, 9))
@ensureDeferred
async def test_a_password_change_cut_short_leaves_a_password_that_works(device, store, writes):
    await made(device)
    accounts, left = device(), iter(range(writes, -99, -1))
    assert await opens(accounts, "first")

    def fail():
        if next(left) <= 1:
            raise Unavailable("the store went away")

    store.alice.fault = fail
    try:
        await accounts.change_password("alice", "first", "second")
        usable = ["second"]
    except Unavailable:
        usable = ["first", "second"]
    await accounts.close()
    store.alice.fault = lambda: None
    other = device("other")
    assert any([await opens(other, password) for password in usable])


@ensureDeferred
async def test_with_the_store_down_the_local_copy_serves_and_work_catches_up(device, store):
    await made(device)
    store.alice.online = store.space(space_of("nobody")).online = False
    accounts, refusals = device(), []
    for user in ("alice", "nobody"):
        with pytest.raises(Unavailable) as refusal:
            await accounts.login(user, "wrong")
        refusals.append(str(refusal.value))
    assert refusals[0] == refusals[1]
    account = (await accounts.login("alice", "first")).account
    await append(account, "INBOX", mail(1))
    with pytest.raises(Unavailable):
        await account.sync()
    status = await account.status()
    assert (status.waiting_messages, status.last_error) == (1, "the store cannot be reached")
    store.alice.online = True
    other = (await device("other").login("alice", "first")).account
    await until(lambda: other.mailbox("INBOX").messages == 1)


@ensureDeferred
async def test_a_store_that_lost_the_key_box_gets_it_back(device, store):
    code = (await made(device)).recovery_code
    store.alice.delete_rows("keys", store.alice.list_rows("keys"))
    account = (await device().login("alice", "first")).account
    assert problems.KEY_BOX in account.problems()
    await account.flush()
    await device("other").recover("alice", code, "second")


@pytest.mark.parametrize(
    ("row", "change"),
    [
        ("salt", {"cost": {"memory": 8, "passes": 1, "lanes": 1}}),
        ("salt", {"cost": {"memory": 1 << 30, "passes": 3, "lanes": 1}}),
        ("salt", {"salt": b"s" * 32}),
        ("public", {"encryption": b"x" * 32}),
    ],
)
@ensureDeferred
async def test_a_changed_key_box_is_not_believed_and_is_put_right(device, store, row, change, monkeypatch):
    created, rows, costs, stretch = await made(device), store.alice.memory.rows, set(), keybox.Salt.stretch
    right = rows["keys", row]
    rows["keys", row] = msgspec.msgpack.encode(msgspec.msgpack.decode(right) | change)
    monkeypatch.setattr(
        keybox.Salt, "stretch", lambda salt, *rest: costs.add(salt.cost) or stretch(salt, *rest)
    )
    account = (await device("other").login("alice", "first")).account
    assert (account.public, rows["keys", row]) == (created.public, right)
    assert costs == {keybox.new_salt().cost}
    assert problems.KEY_BOX in account.problems()


@ensureDeferred
async def test_a_key_box_of_a_newer_format_is_refused(device, store):
    await made(device)
    rows = store.alice.memory.rows
    rows["keys", "salt"] = msgspec.msgpack.encode(
        msgspec.msgpack.decode(rows["keys", "salt"]) | {"version": 2}
    )
    with pytest.raises(NewerFormat):
        await device("other").login("alice", "first")


def test_no_bit_of_the_salt_or_public_keys_shuts_a_secret_out(monkeypatch):
    monkeypatch.setattr(keybox, "FLOOR", keybox.Cost(memory=128, passes=1, lanes=1))
    monkeypatch.setattr(keybox, "CEILING", keybox.Cost(memory=1024, passes=16, lanes=16))
    link, code, space = Link(Memory()), keybox.new_recovery_code(), space_of("alice")
    keys = keybox.initialise(link, "alice", "first", code)[0].keys
    for row in ("salt", "public"):
        right = link.memory.rows["keys", row]
        for bit in range(8 * len(right)):
            link.memory.rows["keys", row] = (int.from_bytes(right) ^ 1 << bit).to_bytes(len(right))
            kind, secret = [("password", "first"), ("recovery", code)][bit % 2]
            assert unlock.from_store(link, space, kind, secret).keys == keys, (row, bit)
        link.memory.rows["keys", row] = right


@ensureDeferred
async def test_a_slot_left_by_an_interrupted_creation_never_opens_the_account(device, store):
    fail_once(store.alice, "grant")
    with pytest.raises(Unavailable):
        await device().create("alice", "abandoned")
    await made(device)
    assert not await opens(device("other"), "abandoned")


def test_the_shipped_cost_is_at_least_64_mib_and_3_passes():
    link = Link(Memory())
    keybox.initialise(link, "alice", "first", keybox.new_recovery_code())
    assert msgspec.msgpack.decode(link.memory.rows["keys", "salt"])["cost"] == {
        "memory": 65536,
        "passes": 3,
        "lanes": 4,
    }


@ensureDeferred
async def test_a_copy_to_another_store_can_be_cut_short_and_resumed(device, store):
    await made(device)
    accounts, target = device(), Faulty()
    await append((await accounts.login("alice", "first")).account, "INBOX", mail(1))
    await accounts.close()

    def interrupt(done, total):
        raise Unavailable("the network went away")

    with pytest.raises(Unavailable):
        migrate.copy_account(store.alice, target.alice, interrupt)
    assert not await opens(device("other", on=target), "first")
    copied = migrate.copy_account(store.alice, target.alice, lambda done, total: None)
    assert copied == sum(map(len, store.alice.memory.snapshot())) - 1
    assert await contents((await device("other", on=target).login("alice", "first")).account, "INBOX") == [
        mail(1)
    ]


def fail_once(link, method):
    def failing(*arguments):
        delattr(link, method)
        raise Unavailable("the store went away")

    setattr(link, method, failing)


@ensureDeferred
async def test_a_slot_that_an_interrupted_change_left_is_removed_later(device, store):
    await made(device)
    accounts = device()
    fail_once(store.alice, "delete_rows")
    with pytest.raises(Unavailable, match="made here"):
        await accounts.change_password("alice", "first", "second")
    assert (await (await accounts.login("alice", "second")).account.verify()).ok
    with pytest.raises(LoginFailed):
        keybox.open_box(
            lambda keys: store.alice.get_rows("keys", keys), space_of("alice"), "password", "first"
        )


@ensureDeferred
async def test_a_spent_recovery_code_is_always_replaced(device, store):
    code, revoke = (await made(device)).recovery_code, store.alice.revoke

    def fail_on_the_code(slot):
        if slot.startswith("recovery:"):
            raise Unavailable("the store went away")

    store.alice.revoke = fail_on_the_code
    fresh = await device().recover("alice", code, "second")
    store.alice.revoke = revoke
    await device("other").recover("alice", fresh, "third")


@ensureDeferred
async def test_a_slot_left_by_an_interrupted_creation_is_no_second_password(device, store):
    accounts = device()
    fail_once(store.alice, "grant")
    with pytest.raises(Unavailable):
        await accounts.create("alice", "first")
    await accounts.create("alice", "first")
    with pytest.raises(Invalid, match="only password"):
        await accounts.remove_password("alice", "first")


@ensureDeferred
async def test_the_right_password_does_not_overtake_a_guess(device):
    await made(device)
    accounts = device()
    assert await opens(accounts, "first")
    guess, right = (Deferred.fromCoroutine(opens(accounts, password)) for password in ("wrong", "first"))
    assert not right.called
    assert await gatherResults([guess, right]) == [False, True]


@ensureDeferred
async def test_the_password_replaces_a_recovery_code(device):
    old, accounts = (await made(device)).recovery_code, device()
    new = await accounts.new_recovery_code("alice", "first")
    with pytest.raises(LoginFailed):
        await accounts.recover("alice", old, "second")
    await device("other").recover("alice", new, "second")
