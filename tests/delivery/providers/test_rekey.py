"""A rekey between people who have only mailboxes."""

from pytest_twisted import ensureDeferred

from tests.delivery.providers.test_sealed import friends, gets, only_carriers, write
from tests.delivery.world import PASSWORD


@ensureDeferred
async def test_mail_to_the_ordinary_address_is_refused_and_then_sealed_but_never_clear(world, provider):
    alice, bob = await friends(world, provider)
    bob.lease = (await bob.site.accounts.rekey("bob", PASSWORD, "a new password for Bob")).lease
    progress = await bob.courier.succession.progress()
    assert f"hashpost provider login bob {bob.mailbox}" in progress.logins[0]
    await gets(alice, b"Subject: bob has a new key")
    assert "has been revoked" in await alice.rcpt(bob.mailbox)
    await alice.courier.book.confirm("bob", progress.check_phrase)
    await write(alice, bob.mailbox)
    assert b'contact="alice"; seal=post-quantum' in await gets(bob) and only_carriers(provider)
