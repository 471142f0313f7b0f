"""Invitations and sealed mail between accounts that have only mailboxes."""

import itertools
import random

import msgspec
import pytest
from pytest_twisted import ensureDeferred
from twisted.internet.defer import Deferred, gatherResults

from delivery.invitations import bymail, codes
from delivery.invitations.pending import ByMail
from delivery.ordinary.carriers import assembly, format, sending
from delivery.ordinary.providers.records import Credentials
from delivery.outgoing import notices, receipts
from delivery.state import submitted
from delivery.state.mailboxes import ROUTES
from storage.errors import Invalid
from tests.delivery.providers import mangling
from tests.delivery.providers.conftest import add, fresh
from tests.delivery.providers.test_fetching import rows
from tests.delivery.world import letter, until
from tests.provider import attachment, mail


@pytest.fixture(autouse=True)
def small_carriers(monkeypatch):
    monkeypatch.setattr(sending, "LARGEST", 40_000)


async def person(world, provider, name, **settings):
    user = await world.site(**settings).user(name)
    user.mailbox = await add(user, provider)
    return user


async def invite(user, name, address, code=None):
    shared, code = code is not None, code or codes.read(codes.random_code())
    await user.courier.book.invitations.by_mail(name, code, ByMail(address, user.mailbox), True, shared)
    await user.courier.carriers.mail_letters()
    return code


async def accept(user, name, address, code):
    await user.courier.providers.fetching.look()
    return await user.courier.book.invitations.by_mail(name, code, ByMail(address, ""), False, True)


async def met(alice, bob):
    (theirs,), (ours,) = await until(bob.courier.book.contacts), await until(alice.courier.book.contacts)
    assert theirs.check == ours.check and (theirs.mail_address, ours.mail_address) == (
        alice.mailbox,
        bob.mailbox,
    )


async def friends(world, provider, **bobs):
    alice, bob = await person(world, provider, "alice"), await person(world, provider, "bob", **bobs)
    await accept(bob, "alice", alice.mailbox, await invite(alice, "bob", bob.mailbox))
    await met(alice, bob)
    await emptied(provider, alice, bob)
    provider.taken.clear()
    return alice, bob


async def emptied(provider, *users):
    folders = [(user.mailbox, folder) for user in users for folder in ("INBOX", "Spam")]
    await until(lambda: not any(provider.count(*folder) for folder in folders), "the carriers to be removed")


async def write(user, to, subject="Plums", body=b"In the icebox.\r\n", extra=""):
    message = letter(user.mailbox, to, subject, body, extra)
    await user.smtp(lambda client: client.sendmail(user.mailbox, [to], message))
    return message


async def holding(user, text):
    return [message for message in await user.messages() if text in message]


async def gets(user, text=b"Subject: Plums"):
    await until(lambda: holding(user, text), text)
    await user.courier.exchange()
    (message,) = await holding(user, text)
    return message


def only_carriers(provider):
    return all(format.load_of(message) and b"Plums" not in message for *_, message in provider.taken)


@ensureDeferred
async def test_mail_to_the_ordinary_address_goes_sealed_both_ways_and_clear_mail_proves_nothing(
    world, provider
):
    alice, bob = await friends(world, provider)
    for sender, recipient in ((alice, bob), (bob, alice)):
        message = await write(sender, recipient.mailbox)
        verdict = (
            f'Hashpost-Sender: {sender.address}; from=match; contact="{sender.name}"; seal=post-quantum\r\n'
        )
        assert await gets(recipient) == verdict.encode() + message
        assert (rows(recipient)[-1].flags, rows(sender, "Sent")[-1].flags) == ("$Verified", "\\Seen $Sealed")
    await emptied(provider, alice, bob)
    spellings = [
        bob.mailbox.upper(),
        bob.mailbox.replace("@", "+x@"),
        "bob@contact.hashpost.alt",
        bob.address,
    ]
    for number, to in enumerate(spellings):
        await write(alice, to, f"Plums {number}")
        assert b"from=match" in await gets(bob, b"Plums %d" % number)
    assert only_carriers(provider)

    provider.deliver(bob.mailbox, letter(alice.mailbox, bob.mailbox, "Forged"))
    assert (await gets(bob, b"Forged")).startswith(b"Hashpost-Sender: unauthenticated\r\n")
    assert rows(bob)[-1].flags == ""


@ensureDeferred
async def test_a_contact_cannot_pass_for_another(world, provider):
    alice, bob = await friends(world, provider)
    carol = await person(world, provider, "carol")
    await accept(bob, "carol", carol.mailbox, await invite(carol, "bob", bob.mailbox))
    await until(carol.courier.book.contacts)
    await carol.send(bob.mailbox, letter(alice.mailbox, bob.mailbox, "Plums"))
    assert b'from=mismatch; contact="carol"' in await gets(bob) and rows(bob)[-1].flags == ""


@ensureDeferred
async def test_with_an_office_it_goes_there_and_the_answer_by_mail(world, provider):
    world.office("b.example")
    alice, bob = await friends(world, provider, home="b.example")
    message = await write(alice, bob.mailbox)
    assert (await gets(bob)).endswith(b'; from=match; contact="alice"; seal=post-quantum\r\n' + message)
    assert all(login == bob.mailbox for login, *_ in provider.taken)
    message = await write(bob, alice.mailbox)
    assert (await gets(alice)).endswith(
        b'; from=match; contact="bob"; seal=post-quantum\r\n' + message
    ) and only_carriers(provider)


@ensureDeferred
async def test_parts_are_mangled_doubled_shuffled_filed_as_spam_and_met_by_two_devices(world, provider):
    alice, bob = await friends(world, provider)
    second, held = await world.site(bob.site.store).login("bob"), []
    provider.route = lambda address, message: held.append(message) or []
    message = await write(alice, bob.mailbox, body=attachment(220_000))
    await alice.sent_all()
    assert len(held) > len(mangling.ALL) and max(map(len, held)) < sending.LARGEST
    last, *others = [mangle(part) for part, mangle in zip(held, itertools.cycle(mangling.ALL.values()))]
    chance = random.Random(1)
    for part in chance.sample(others * 2, 2 * len(others)):
        provider.deliver(bob.mailbox, part, chance.choice(["INBOX", "Spam"]))
    await bob.courier.exchange()
    await bob.lock()
    assert provider.count(bob.mailbox) + provider.count(bob.mailbox, "Spam") == 2 * len(others)
    await bob.unlock()
    provider.deliver(bob.mailbox, last, "Spam")
    await emptied(provider, bob)
    provider.deliver(bob.mailbox, others[0])
    await emptied(provider, bob)
    for device in (bob, second, bob):
        await device.account.sync()
        assert (await gets(device)).endswith(message) and await device.messages("Junk") == []


@ensureDeferred
async def test_what_is_lost_goes_again_for_want_of_a_receipt(world, provider, monkeypatch):
    monkeypatch.setattr(notices, "BATCH", 0)
    alice, bob = await friends(world, provider)
    usual, count = provider.route, itertools.count()
    provider.route = lambda address, message: usual(address, message) if next(count) else []
    await write(alice, bob.mailbox, body=attachment(30_000))
    await alice.sent_all()
    await bob.courier.exchange()
    assert not await holding(bob, b"Plums") and provider.count(bob.mailbox) == 1
    with monkeypatch.context() as patch:
        patch.setitem(receipts._WAITS, "resend", 0)
        await alice.courier.exchange()
    await gets(bob)
    await until(lambda: not alice.account.peek(submitted.load_all), "the receipt")
    monkeypatch.setattr(assembly, "GIVE_UP", -60)
    await bob.courier.exchange()
    await emptied(provider, alice, bob)
    assert len(await alice.messages()) == 1 and only_carriers(provider)


@pytest.mark.parametrize("bounce", [mangling.bounce, mangling.plain_bounce, None])
@ensureDeferred
async def test_a_bounce_or_a_refusal_is_one_report_on_the_real_message(world, provider, bounce):
    alice, bob = await friends(world, provider)
    provider.route = lambda address, message: provider.deliver(alice.mailbox, bounce(message)) or []
    provider.replies = {} if bounce else {bob.mailbox: "550 5.1.1 no such user"}
    await write(alice, bob.mailbox, body=attachment(60_000))
    await alice.sent_all()
    report = await gets(alice, b"Undelivered mail")
    assert b"Subject: Plums" in report and f"Final-Recipient: rfc822; {bob.mailbox}".encode() in report
    assert (b"over quota" if bounce is mangling.plain_bounce else b"no such user") in report
    await emptied(provider, alice)
    assert len(await alice.messages()) == 2 and only_carriers(provider)


@ensureDeferred
async def test_a_limit_that_nobody_states_is_found_out(world, provider, monkeypatch):
    monkeypatch.setattr(sending, "LARGEST", 600_000)
    alice, bob = await friends(world, provider)
    take = type(provider).handle_DATA

    async def own_limit(server, session, envelope):
        too_large = len(envelope.original_content) > 400_000
        return "552 too large" if too_large else await take(provider, server, session, envelope)

    def their_limit(address, message):
        if len(message) < 150_000:
            return [("INBOX", message)]
        provider.deliver(alice.mailbox, mangling.bounce(message, "5.3.4", words="552 5.3.4 too large"))
        return []

    monkeypatch.setattr(provider, "handle_DATA", own_limit)
    provider.route = their_limit
    message = await write(alice, bob.mailbox, body=attachment(500_000))
    assert (await gets(bob)).endswith(message) and len(await alice.messages()) == 1


@ensureDeferred
async def test_what_only_looks_like_a_carrier_or_a_bounce_is_ordinary_mail(world, provider):
    alice, bob = await friends(world, provider)
    provider.route = lambda address, message: []
    await write(alice, bob.mailbox)
    await alice.sent_all()
    carrier = provider.taken[0][3]
    for message in (carrier[:-300], mangling.bounce(carrier), mangling.bounce(mail(1))):
        provider.deliver(bob.mailbox, message)
    provider.deliver(alice.mailbox, carrier)
    await bob.inbox(4)
    await alice.inbox(1)
    assert "sealed to another key" in await alice.problems()
    assert (provider.count(alice.mailbox), provider.count(bob.mailbox)) == (1, 3)


@ensureDeferred
async def test_without_a_way_out_it_waits_and_never_goes_in_clear(world, provider):
    alice, bob = await friends(world, provider)
    provider.refusal = "535 5.7.8 password changed"
    await write(alice, bob.mailbox)
    assert "password changed" in (await alice.stuck()).error and "cannot leave" in await alice.problems()
    await alice.lock()
    provider.refusal = None
    assert (await alice.site.delivery.status_locked(alice.public)).outbox and provider.taken == []
    await alice.unlock()
    await gets(bob)

    provider.refusal, providers = "535 5.7.8 password changed", alice.courier.providers
    await write(alice, bob.mailbox, "More plums")
    await alice.stuck()
    provider.refusal = None
    await providers.log_in(providers.named(None), Credentials(provider.password))
    await gets(bob, b"More plums")
    assert only_carriers(provider) and await alice.problems() == ""


@ensureDeferred
async def test_the_providers_own_copy_of_a_sent_carrier_is_removed(world, provider, monkeypatch):
    monkeypatch.setattr(sending, "_SWEEP_AFTER", (0.1,))
    alice, bob = await friends(world, provider)
    provider.deliver(alice.mailbox, mail(1).replace(b"Number 1", format.SUBJECT.encode()), "Sent")
    provider.route = lambda to, message: (
        provider.deliver(alice.mailbox, message, "Sent") or [("INBOX", message)]
    )
    await write(alice, bob.mailbox)
    await alice.sent_all()
    provider.route = lambda to, message: []
    await until(lambda: provider.count(alice.mailbox, "Sent") == 1)
    (left,) = provider.maildir(alice.mailbox, "Sent").glob("*/*.test*")
    assert b"<1@far.test>" in left.read_bytes()


# Invitations


@ensureDeferred
async def test_an_offer_waits_for_a_newcomer_and_only_the_right_code_fits_it_once(world, provider):
    alice, bob = await person(world, provider, "alice"), await world.site().user("bob")
    bob.mailbox = fresh("bob")
    provider.route = lambda address, message: [("Spam", message)]
    await invite(alice, "bob", bob.mailbox)  # Its code is lost.
    code = await invite(alice, "bob", bob.mailbox)
    await alice.lock()
    await add(bob, provider, bob.mailbox)
    with pytest.raises(Invalid, match="the code is wrong"):
        await accept(bob, "alice", alice.mailbox, codes.read(codes.random_code()))
    assert await accept(bob, "alice", alice.mailbox, code)
    bob.courier.book.invitations._opened = 0
    assert (await bob.rcpt(alice.mailbox)).startswith("451 4.4.3 the invitation with alice is not complete")
    await bob.lock()
    await alice.unlock()
    await write(alice, bob.mailbox)  # At once, while the answer is still on its way in.
    await alice.sent_all()
    await bob.unlock()
    await met(alice, bob)
    assert b"from=match" in await gets(bob) and only_carriers(provider)
    await until(
        lambda: not (alice.courier.book.invitations.pending() or bob.courier.book.invitations.pending())
    )
    with pytest.raises(Invalid, match="used already"):
        await accept(bob, "again", alice.mailbox, code)
    loads = msgspec.msgpack.encode([format.load_of(message) for *_, message in provider.taken])
    assert not any(
        secret in loads for secret in (code.secret.encode(), alice.public.identity, bob.public.identity)
    )


@ensureDeferred
async def test_a_code_may_be_accepted_before_the_offer_comes_and_a_misfit_is_told(world, provider):
    alice, bob = await person(world, provider, "alice"), await person(world, provider, "bob")
    usual, provider.route = provider.route, lambda address, message: []
    code = await invite(alice, "bob", bob.mailbox)
    provider.route = usual
    assert not await accept(bob, "alice", alice.mailbox, codes.read(codes.random_code()))
    provider.deliver(bob.mailbox, provider.taken[0][3])
    assert f"CODE --by-mail {alice.mailbox}".encode() in await gets(bob, b"The code does not fit")
    assert await accept(bob, "alice", alice.mailbox, code)
    await met(alice, bob)

    carol, provider.route = await person(world, provider, "carol"), lambda address, message: []
    code = await invite(carol, "bob", bob.mailbox)
    provider.route = usual
    assert not await accept(bob, "carol", carol.mailbox, code)
    provider.deliver(
        bob.mailbox, next(message for login, *_, message in provider.taken if login == carol.mailbox)
    )
    await gets(bob, b"carol is now a contact")


@ensureDeferred
async def test_both_invite_at_once_with_a_phrase(world, provider):
    alice, bob = await person(world, provider, "alice"), await person(world, provider, "bob")
    phrase = codes.read_phrase("purple walrus under seven bridges")
    both = invite(alice, "bob", bob.mailbox, phrase), invite(bob, "alice", alice.mailbox, phrase)
    await gatherResults([Deferred.fromCoroutine(each) for each in both])
    await met(alice, bob)
    await until(
        lambda: not (alice.courier.book.invitations.pending() or bob.courier.book.invitations.pending())
    )
    assert len(await alice.messages()) == len(await bob.messages()) == 1


@ensureDeferred
async def test_an_invitation_ends_when_it_bounces_expires_or_is_withdrawn(world, provider, monkeypatch):
    alice = await person(world, provider, "alice")
    provider.route = lambda address, message: provider.deliver(alice.mailbox, mangling.bounce(message)) or []
    await invite(alice, "bob", "nobody@one.test")
    assert b"no such" in await gets(alice, b"with bob did not complete")
    provider.route = lambda address, message: []
    await invite(alice, "carol", "carol@one.test")
    await invite(alice, "dave", "dave@one.test")
    await alice.courier.book.remove("carol")
    assert (await alice.rcpt("carol@one.test")).startswith("250")
    monkeypatch.setattr(bymail, "LIFETIME", -1)
    await alice.courier.exchange()
    assert b"--by-mail dave@one.test" in await gets(alice, b"with dave did not complete")
    assert not alice.courier.book.invitations.pending() and not alice.account.peek(ROUTES.all)
