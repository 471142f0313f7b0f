import itertools

import pytest

from delivery.ordinary.providers.records import Credentials
from hashpost.commands.providers import described
from tests.provider import Provider

_numbers = itertools.count()


@pytest.fixture(scope="module", name="shared_provider")
def shared_provider_fixture():
    with Provider() as provider:
        yield provider


@pytest.fixture
def provider(shared_provider):
    """One Dovecot serves a module. Each test takes new addresses from `fresh`."""
    usual = shared_provider.route
    yield shared_provider
    shared_provider.route, shared_provider.refusal = usual, None
    for seen in (shared_provider.taken, shared_provider.greetings, shared_provider.replies):
        seen.clear()


@pytest.fixture(autouse=True)
def cheap_codes(monkeypatch):
    monkeypatch.setattr("delivery.invitations.codes.MEMORY_KIB", 64)


def fresh(name):
    return f"{name}{next(_numbers)}@one.test"


async def add(user, provider, address=None, **options):
    address = address or fresh(user.name)
    new = described(address, provider.imap_url, provider.smtp_url, **options)
    await user.courier.providers.add(new, Credentials(provider.password))
    return address
