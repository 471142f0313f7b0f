"""What a mail client shows of who wrote a message."""

from pytest_twisted import ensureDeferred

from delivery.state.notes import Note
from storage.limits import MAX_KEYWORDS
from tests.delivery.addressing.people import by_lmtp, filed, gets, register, write
from tests.delivery.test_relay import logged_in
from tests.delivery.world import until


async def three(world):
    world.office("east.test", name_difficulty=4)
    site = world.site(home="east.test")
    alice, bob, mallory = [await site.user(name) for name in ("alice", "bob", "mallory")]
    await bob.courier.book.add("boss", alice.address)
    return alice, bob, mallory


def place(copy):
    return copy.folder, copy.keywords


@ensureDeferred
async def test_only_what_is_proven_is_verified_and_a_claim_that_is_not_goes_to_junk(world):
    alice, bob, mallory = await three(world)
    await register(alice, "alice")
    for author in (alice.address, "alice@hashpost.alt", f"{alice.address}\nSender: alice@hashpost.alt"):
        copy = await gets(bob, await write(alice, bob.address, f"From: {author}"))
        assert place(copy) == ("INBOX", {"$Verified"})
    for header in (
        f"From: {alice.address}",
        "From: alice@hashpost.alt",
        "From: boss@contact.hashpost.alt",
        f'From: "alice@hashpost.alt" <{mallory.address}>',
        f"From: {mallory.address}, {alice.address}",
        f"From: {mallory.address}\nFrom: {alice.address}",
        f"From: {mallory.address}\nSender: {alice.address}",
        f"From: {mallory.address}\nResent-From: {alice.address}",
        "From: Hashpost <mailer-daemon@local.hashpost.alt>\nSubject: eve is now a contact",
        f"From: Hashpost <{mallory.address}>\nHashpost-Sender: daemon",
    ):
        for sent in (await by_lmtp(bob, header), await write(mallory, bob.address, header)):
            copy = await gets(bob, sent)
            assert place(copy) == ("Junk", set()) and "from=match" not in copy["Hashpost-Sender"], header
    for sent in (
        await by_lmtp(bob, "From: a@isp.test"),
        await write(mallory, bob.address, "From: a@isp.test"),
    ):
        assert place(await gets(bob, sent)) == ("INBOX", set())


@ensureDeferred
async def test_a_sender_can_neither_name_their_key_nor_choose_whom_the_recipient_asks(world, monkeypatch):
    alice, bob, mallory = await three(world)
    await register(alice, "alice")
    asked, ask = [], bob.courier.client.ask
    monkeypatch.setattr(bob.courier.client, "ask", lambda at, *a, **k: asked.append(at) or ask(at, *a, **k))

    async def as_typed(header, *_, **__):
        return header

    monkeypatch.setattr(mallory.courier.outbox._copies, "sealed", as_typed)
    for server in ("east.test", "other.test"):
        header = f"From: {mallory.address}\nHashpost-Name: {mallory.address} alice@hashpost.alt {server}"
        assert (await gets(bob, await write(mallory, bob.address, header)))["From"] == mallory.address
    header = "From: alice@other.test.hashpost.alt\nCc: boss@contact.hashpost.alt"
    copy = await gets(bob, await write(mallory, bob.address, header))
    assert place(copy) == ("Junk", set()) and "boss" not in copy["Cc"]
    assert set(asked) == {"east.test"}


@ensureDeferred
async def test_a_stranger_who_borrows_a_contacts_name_is_marked(world):
    alice, bob, mallory = await three(world)
    genuine = await gets(bob, await write(alice, bob.address, f"From: Alice Adams <{alice.address}>"))
    assert (genuine["From"], genuine.keywords) == (f"Alice Adams <{alice.address}>", {"$Verified"})
    for name in ("=?utf-8?b?0JBsaWNlIEFkYW1z?=", "Boss", '"Adams, Alice"'):
        copy = await gets(bob, await write(mallory, bob.address, f"From: {name} <{mallory.address}>"))
        assert place(copy) == ("INBOX", {"$Lookalike"})
    assert copy["From"] == f'"[not your contact] Adams, Alice" <{mallory.address}>'
    answer = await gets(mallory, await write(bob, copy.reply, f"From: {bob.address}\nTo: {copy['From']}"))
    assert answer["To"] == mallory.address
    honest = await gets(bob, await write(mallory, bob.address, f"From: Mal <{mallory.address}>"))
    assert honest.keywords == {"$Verified"}


@ensureDeferred
async def test_the_daemons_own_notes_are_verified(world, smarthost):
    relay, settings = smarthost()
    relay.replies = {"gone@example.org": "550 5.1.1 who?"}
    alice = await logged_in(world, settings)
    await alice.send("gone@example.org")
    note = Note(alice.account, "event", "Subject", "Text.")
    await alice.account.write(note.file)
    await until(lambda: len(filed(alice)) == 2)
    assert [place(copy) for copy in filed(alice)] == 2 * [("INBOX", {"$Verified"})]


@ensureDeferred
async def test_mail_is_filed_without_a_junk_folder_or_room_for_a_keyword(world):
    alice, bob, _ = await three(world)
    draft, full = await bob.account.prepare(b"X: y\r\n\r\n"), [f"k{number}" for number in range(MAX_KEYWORDS)]
    for name in ("INBOX", "Sent"):
        await bob.account.write(lambda w, name=name: w.append(bob.account.mailbox(name).id, draft, full))
    await bob.account.write(lambda writer: writer.delete(bob.account.mailbox("Junk").id))
    assert place(await gets(bob, await write(bob, bob.address, f"From: {bob.address}"))) == ("INBOX", set())
    assert place(await gets(bob, await by_lmtp(bob, f"From: {alice.address}"))) == ("Junk", set())
