import pytest
import pytest_twisted
from twisted.internet import reactor

from storage import accounts as accounts_module
from storage import keybox
from storage.accounts import Accounts
from storage.backends.local import LocalStore
from tests import shortcuts

PASSWORD = "correct horse battery"
_LONGEST = ("e2e/test_thunderbird", "/simulation/", "e2e/test_accidents", "/e2e/", "/released/")


def pytest_collection_modifyitems(items):
    """Long files start first, so that the workers end together."""
    items.sort(key=lambda item: [part not in item.nodeid.partition("::")[0] for part in _LONGEST])


@pytest.fixture
def real_argon2(monkeypatch):
    """For keys that were made outside the suite, and for what depends on Argon2's cost."""
    monkeypatch.setenv(shortcuts.VARIABLE, "fork" if shortcuts.taken("fork") else "")


@pytest.fixture
def no_shortcuts(monkeypatch):
    """Processes that the test sets up run exactly as a user's do."""
    monkeypatch.setenv(shortcuts.VARIABLE, "")


@pytest.fixture
def cheap_keys(monkeypatch):
    """Argon2 at a fraction of its cost, and refusals without the wait, for this process only."""
    monkeypatch.setattr(keybox, "FLOOR", keybox.Cost(memory=64, passes=1, lanes=1))
    monkeypatch.setattr(accounts_module, "REFUSAL", 0.01)


@pytest_twisted.async_yield_fixture()
async def accounts(tmp_path, cheap_keys):
    store = LocalStore(tmp_path / "store.db")
    accounts = Accounts(reactor, tmp_path, store)
    yield accounts
    await accounts.close()
    store.close()


@pytest_twisted.async_yield_fixture()
async def account(accounts):
    await accounts.create("alice", PASSWORD)
    lease = await accounts.login("alice", PASSWORD)
    yield lease.account
    lease.release()
