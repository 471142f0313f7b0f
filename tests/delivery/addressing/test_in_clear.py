"""Nothing goes in clear by accident, and everybody is told when something does."""

import smtplib

import pytest
from pytest_twisted import ensureDeferred

from tests.delivery.addressing.people import by_lmtp, composed, filed, gets, register, write
from tests.delivery.test_relay import SECRET, SENDER, logged_in
from tests.delivery.world import until
from tests.hashpost.transfer.samples import put

PLAIN = "x@example.org"


async def pair(world, smarthost, **others):
    relay, settings = smarthost()
    world.office("east.test", name_difficulty=4)
    alice = await logged_in(world, settings, home="east.test", **others)
    bob = await alice.site.user("bob")
    await bob.courier.relay.log_in(SECRET, SENDER, "bob@isp.example", check=False)
    return relay, alice, bob


async def refusal(user, to, header, body="A secret.\n"):
    with pytest.raises(smtplib.SMTPDataError) as refused:
        await write(user, to, header, body)
    assert refused.value.smtp_code == 554
    return refused.value.smtp_error.decode()


@ensureDeferred
async def test_near_misses_of_our_domains_are_refused(world, smarthost):
    _, alice, _ = await pair(world, smarthost)
    for address in ("bob@contact.hashpost.al", "carol@Contact.Hashpost.AT", "j@hаshpost.аlt", "j@hashpost"):
        assert (await alice.rcpt(address)).startswith("550 5.1.1"), address
    assert (await alice.rcpt("editor@washpost.com")).startswith("250")


@ensureDeferred
async def test_a_plain_reply_to_sealed_mail_is_sealed(world, smarthost):
    _, alice, bob = await pair(world, smarthost)
    for header in (
        f"From: Al <{SENDER.upper()}>",
        "From: alice@work.example",
        f"From: {alice.address}\nReply-To: {SENDER}",
        f"From: {alice.address}\nReply-To: alice@work.example",
    ):
        copy = await gets(bob, await write(alice, bob.address, header))
        assert (copy.folder, copy.reply) == ("INBOX", [alice.address]), header


@ensureDeferred
async def test_each_copy_of_a_mixed_message_says_what_it_should(world, smarthost):
    relay, alice, bob = await pair(world, smarthost)
    await register(alice, "alice")
    await alice.courier.book.add("nosy-landlord", bob.address)
    pet = "nosy-landlord@contact.hashpost.alt"
    header = (
        f"From: {alice.address}\nReply-To: alice@hashpost.alt, malice@hashpost.alt\nTo: nosy-landlord <{pet}>"
    )
    forwarded = f'Hashpost-Sender: {bob.address}; from=match; contact="nosy-landlord"\nSubject: Rent\n'
    mixed = await write(alice, [pet, PLAIN], f"{header}\nBcc: {PLAIN}", forwarded)
    copy, ((_, _, clear),) = await gets(bob, mixed), await until(lambda: relay.taken)
    assert (copy.keywords, copy["Hashpost-Clear-Copy"]) == ({"$Verified", "$Clear"}, "yes")
    assert b"nosy" not in copy.raw + clear and PLAIN.encode() not in copy.raw
    start = f"From: {SENDER}\r\nReply-To: {SENDER}, malice@hashpost.alt\r\nTo: undisclosed-recipients:;\r\n"
    assert clear.startswith(start.encode())
    sealed, ordinary = await write(alice, pet, header), await write(alice, PLAIN, header)
    assert (await gets(bob, sealed)).keywords == {"$Verified"}
    assert [(await gets(alice, one, ["Sent"])).keywords for one in (sealed, ordinary, mixed)] == [
        *({"$Sealed"}, {"$Clear"}, {"$Sealed", "$Clear"})
    ]


@ensureDeferred
async def test_another_device_seals_the_same_copy(world, smarthost, monkeypatch):
    monkeypatch.setattr("delivery.outgoing.outbox.TAKE_OVER", 0)
    _, settings = smarthost()
    home, _ = world.office("east.test"), world.office("west.test")
    alice, bob = (
        await logged_in(world, settings, home="east.test"),
        await world.site(home="west.test").user("bob"),
    )
    await alice.courier.book.add("nosy", bob.address)
    header, pet = f"From: {SENDER}\nTo: nosy <nosy@contact.hashpost.alt>", "nosy@contact.hashpost.alt"
    await gets(bob, await write(alice, pet, header))
    await home.stop()
    sent = await write(alice, [pet, PLAIN], header)
    await alice.site.stop()
    home.start()
    await world.site(alice.site.store, home="east.test", relay=settings).login("alice")
    copy = await gets(bob, sent)
    assert (copy["From"], copy["To"], copy.keywords) == (alice.address, bob.address, {"$Verified", "$Clear"})


@ensureDeferred
async def test_a_reply_to_sealed_mail_goes_in_clear_only_when_it_is_sent_again(world, smarthost):
    relay, alice, bob = await pair(world, smarthost, confirm_clear="replies")
    original = await write(bob, alice.address, f"From: {bob.address}")
    await gets(alice, original)

    def attempt(boundary, text="> A secret."):
        header = (
            f"In-Reply-To: {original}\nDate: {boundary}\nContent-Type: multipart/mixed;\n boundary={boundary}"
        )
        return [bob.address, PLAIN], header, f"--{boundary}\n\n{text}\n--{boundary}--\n"

    assert f"in clear to {PLAIN}; send it again" in await refusal(alice, *attempt("one"))
    await refusal(alice, *attempt("two", "> Another secret."))
    await refusal(alice, [bob.address, PLAIN, "y@example.org"], *attempt("one")[1:])
    await alice.courier.exchange()
    assert (relay.taken, filed(alice, ["Sent"]), filed(bob)) == ([], [], [])

    await alice.site.stop()
    alice, bob = await alice.site.start().login("alice"), await alice.site.login("bob")
    await gets(bob, await write(alice, *attempt("three")))
    await until(lambda: relay.taken)
    await refusal(alice, *attempt("four"))


@ensureDeferred
async def test_what_counts_as_a_reply_to_sealed_mail(world, smarthost):
    _, alice, bob = await pair(world, smarthost, confirm_clear="replies")
    came, went = await write(bob, alice.address, f"From: {SENDER}"), await write(alice, bob.address, "X: y")
    ordinary = await by_lmtp(alice, f"Hashpost-Sender: {bob.address}; from=match\nTo: {alice.address}")
    await gets(alice, came), await gets(alice, ordinary)
    unmarked, older = composed(f"To: {bob.address}")
    await put(alice.account, "Sent", unmarked)
    for number, (to, header) in enumerate(
        [
            (PLAIN, f"References: {came}\n <other@test>"),
            (PLAIN, f"in-reply-to: {went} (mine)"),
            (PLAIN, f"In-Reply-To: {older}"),
            (PLAIN, f"X-Forwarded-Message-Id: {came}"),
            ([PLAIN, bob.address], "In-Reply-To: <expunged@test>"),
            ([PLAIN, bob.address], "Subject: Re: had no id"),
        ]
    ):
        await refusal(alice, to, header, f"{number}\n")
    resent = f"Resent-To: {PLAIN}\r\n".encode() + (await gets(alice, came)).raw
    with pytest.raises(smtplib.SMTPDataError):
        await alice.send(PLAIN, resent)
    await write(alice, [PLAIN, bob.address], f"In-Reply-To: {ordinary}")
    await write(alice, [PLAIN, bob.address], "Subject: New")
    await write(alice, PLAIN, "In-Reply-To: <unknown@test>")
    await write(alice, bob.address, f"In-Reply-To: {came}")


@ensureDeferred
async def test_always_names_every_recipient_and_knows_a_large_message_again(world, smarthost):
    _, alice, _ = await pair(world, smarthost, confirm_clear="always")
    many, body = [f"person-{number}@example.org" for number in range(60)], ("x" * 70 + "\n") * 40_000
    text = await refusal(alice, many, "Subject: New", body)
    assert all(one in text for one in many)
    await refusal(alice, many, "Subject: New", body + "More.\n")
    await write(alice, many[::-1], "Subject: New", body)


@ensureDeferred
async def test_by_default_nothing_is_asked(world, smarthost):
    relay, alice, bob = await pair(world, smarthost)
    await gets(alice, original := await write(bob, alice.address, f"From: {bob.address}"))
    await alice.send([bob.address, PLAIN], composed(f"In-Reply-To: {original}")[0])
    await until(lambda: relay.taken)
