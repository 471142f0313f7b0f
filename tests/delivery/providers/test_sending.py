"""Ordinary mail out through providers."""

import re
import smtplib

import pytest
from pytest_twisted import ensureDeferred

from delivery.ordinary.providers.records import Credentials
from delivery.settings import RelaySettings
from tests.delivery.providers.conftest import add, fresh
from tests.delivery.world import letter, until
from tests.provider import Provider, attachment

ZOE = "zoe@far.test"


async def send(user, author, to=ZOE, envelope=None, **parts):
    message = letter(author, to, **parts)
    await user.smtp(lambda client: client.sendmail(envelope or author, [to], message))
    return message


@ensureDeferred
async def test_from_chooses_the_way_out(world, provider):
    alice, alias = await world.site().user("alice"), "post@alice.test"
    assert "hashpost provider add alice" in await alice.rcpt(ZOE)
    home, work = await add(alice, provider), await add(alice, provider, aliases=[alias])
    tagged = work.replace("@", "+lists@")
    ways = [(home, home), (work, work), (tagged, work), (alias.upper(), work), ("post+x@alice.test", work)]
    sent = [await send(alice, author) for author, _ in ways]
    await send(alice, alice.address)
    await alice.sent_all()
    expected = [
        (login, author.lower(), [ZOE], text) for (author, login), text in zip(ways, sent, strict=True)
    ]
    assert provider.taken == [*expected, (home, home, [ZOE], letter(home, ZOE))]
    assert set(provider.greetings) == {"one.test", "alice.test"}


@ensureDeferred
async def test_an_unknown_from_is_refused_in_the_envelope_and_in_the_header(world, provider):
    alice = await world.site().user("alice")
    own, bob = await add(alice, provider), await alice.site.user("bob")
    with pytest.raises(smtplib.SMTPSenderRefused):
        await send(alice, "boss@one.test")
    for author in ("boss@one.test", f"{own}>, <boss@one.test", bob.address):
        with pytest.raises(smtplib.SMTPDataError, match=r"550.*not one of yours"):
            await send(alice, author, envelope=own)
    assert (provider.taken, await alice.messages("Sent"), await alice.outbox()) == ([], [], [])


@ensureDeferred
async def test_the_relay_works_beside_a_provider(world, provider):
    relayed = fresh("relayed")
    settings = RelaySettings(host="127.0.0.1", port=provider.smtp_port, tls="none", username=relayed)
    alice = await world.site(relay=settings).user("alice")
    await alice.courier.relay.log_in(provider.password, None, None, check=True)
    own = await add(alice, provider)
    for author in (alice.address, own, relayed):
        await send(alice, author)
    await alice.sent_all()
    assert [taken[:2] for taken in provider.taken] == [(relayed, relayed), (own, own), (relayed, relayed)]


@ensureDeferred
async def test_a_refused_login_is_a_problem_in_the_servers_words_until_a_new_one_is_given(world, provider):
    alice = await world.site().user("alice")
    own = await add(alice, provider)
    provider.refusal = "534 5.7.9 Application-specific password required"
    await send(alice, own)
    await until(alice.problems)
    (problem,) = (await alice.courier.status()).problems
    assert provider.refusal in problem.text and f"`hashpost provider login alice {own}`" in problem.remedy
    provider.refusal, providers = None, alice.courier.providers
    await providers.log_in(providers.named(own), Credentials(provider.password))
    await alice.sent_all()
    assert (len(provider.taken), await alice.problems()) == (1, "")


@ensureDeferred
async def test_what_is_too_large_is_reported_and_many_recipients_go_in_turns(world, monkeypatch):
    usual = Provider.handle_RCPT

    async def two_at_most(self, server, session, envelope, address, options):
        full = len(envelope.rcpt_tos) == 2
        return (
            "552 too many recipients"
            if full
            else await usual(self, server, session, envelope, address, options)
        )

    monkeypatch.setattr(Provider, "handle_RCPT", two_at_most)
    with Provider(limit=50_000) as provider:
        alice, many = await world.site().user("alice"), [f"{n}@far.test" for n in range(5)]
        own = await add(alice, provider)
        await send(alice, own, body=attachment(50_000))
        await alice.send(many)
        await alice.sent_all()
        assert [taken[2] for taken in provider.taken] == [many[:2], many[2:4], many[4:]]
        assert re.search(rb"(?s)takes 50,000 at most.*Status: 5\.3\.4", (await alice.inbox())[0])
