"""An address in a header means the same key to whoever receives it."""

import random

from pytest_twisted import ensureDeferred

from delivery.names import spelling
from tests.delivery.addressing.people import gets, keys, keys_of, register, write

OFFICES = ("east.test", "west.test", "north.test")


def offices(world):
    return [world.office(domain, name_difficulty=4) for domain in OFFICES]


async def named(site, name):
    user = await site.user(name)
    await register(user, name)
    return user


@ensureDeferred
async def test_a_name_is_shown_where_it_means_its_holder_and_nowhere_else(world):
    offices(world)
    east, west = world.site(home="east.test"), world.site(home="west.test")
    alice, carol, bob, _ = [
        await named(*one) for one in ((east, "alice"), (east, "carol"), (west, "bob"), (west, "alice"))
    ]
    header = "From: Alice <alice@hashpost.alt>\nTo: carol@hashpost.alt\nCc: bob@west.test.hashpost.alt"
    sent = await write(alice, ["carol@hashpost.alt", "bob@west.test.hashpost.alt"], header)
    at_home, abroad = await gets(carol, sent), await gets(bob, sent)
    assert at_home.addresses("From", "To", "Cc") == ["alice@hashpost.alt", "carol@hashpost.alt", bob.address]
    assert abroad.addresses("From", "To", "Cc") == [alice.address, carol.address, "bob@hashpost.alt"]
    for copy in (at_home, abroad):
        assert (copy.folder, copy.keywords, copy["Hashpost-Name"]) == ("INBOX", {"$Verified"}, None)
    assert (await gets(alice, sent, ["Sent"]))["From"] == "Alice <alice@hashpost.alt>"

    # Once Bob has used her full name himself, that is what he sees.
    await gets(alice, await write(bob, "Alice@East.test.hashpost.alt", f"From: {bob.address}"))
    again = await gets(bob, await write(alice, bob.address, header))
    assert again.reply == ["alice@east.test.hashpost.alt"]
    assert alice.courier.owns(again.reply[0]) and not alice.courier.owns("alice@west.test.hashpost.alt")


@ensureDeferred
async def test_a_name_that_cannot_be_resolved_never_comes_to_mean_somebody_else(world):
    offices(world)
    alice, bob = (
        await world.site(home="east.test").user("alice"),
        await named(world.site(home="west.test"), "bob"),
    )
    header = f"From: {alice.address}\nTo: bob@hashpost.alt, bob@contact.hashpost.alt, ü@hashpost.alt"
    copy = await gets(bob, await write(alice, bob.address, header))
    assert len(copy.addresses("To")) == 3
    for address in copy.addresses("To"):
        assert (await bob.rcpt(address)).startswith("550"), address


@ensureDeferred
async def test_a_client_that_was_set_up_before_there_was_a_home(world):
    offices(world)
    first = await (before := world.site()).user("alice")
    await before.stop()
    alice = await world.site(before.store, home="east.test").login("alice")
    await alice.courier.publish()
    bob = await world.site(home="west.test").user("bob")
    for stale in (first.address, alice.address.replace("east", "north")):
        copy = await gets(bob, await write(alice, bob.address, f"From: Al <{stale}>\nCc: {stale}"))
        assert (copy["From"], copy["Cc"]) == (f"Al <{alice.address}>", alice.address)
    await gets(alice, await write(bob, copy.reply, f"From: {bob.address}"))


class Town:
    """Three key servers, at each of which the same names are other people's, as are all the pet names."""

    @classmethod
    async def built(cls, world, chance):
        town, _ = cls(), offices(world)
        sites = [world.site(home=domain) for domain in OFFICES]
        sites.append(world.site(home="west.test", key_server="east.test"))
        town.chance, town.names, town.people = chance, {}, []
        for site, names in zip(sites, (["ann", "ben"], ["ann", "ben"], ["ann"], ["cy"]), strict=True):
            for name in names:
                town.people.append(user := await named(site, name))
                town.names[user] = [spelling.person(name)]
        for user in town.people[0], town.people[2]:
            book = user.courier.book
            await book.organisations.register(spelling.organisation("acme"), book.home, [], lambda *_: None)
            town.names[user].append(member := spelling.person("boss@acme"))
            await register(user, "boss@acme", await book.organisations.invite(member, None))
        town.pets = {}
        for user in town.people:
            for number, other in enumerate(chance.sample(town.people, 4)):
                address = town.spelled(user, other)
                await user.courier.book.add(f"pet-{number}", address)
                town.pets[user, other] = f"pet-{number}"
        return town

    def spelled(self, user, other):
        """One of the ways in which `user` can type the address of `other`."""
        server, ways = other.site.settings.key_server, [other.address, other.address.replace("@", "+tag@")]
        ways += [str(name.at(server)) for name in self.names[other]]
        if server == user.site.settings.key_server:
            ways += 2 * [str(name) for name in self.names[other]]
        if other.site is user.site:
            ways += 2 * [f"{other.public.fingerprint}@local.hashpost.alt"]
        if pet := self.pets.get((user, other)):
            ways += 3 * [f"{pet}@contact.hashpost.alt"]
        return self.chance.choice([str, str, str.upper])(self.chance.choice(ways))

    def field(self, user, name, people):
        """A field, and the addresses in it."""
        typed = [self.spelled(user, other) for other in people]
        forms = [
            "{}",
            "<{}>",
            '"Some, one" <{}>',
            "{} (a (nested) remark)",
            "=?utf-8?q?Zo=C3=AB?=\n <{}>",
            "{1} <{0}>",
        ]
        # People who all called themselves the same would pass for each other's contacts.
        forms = [*forms[:2], f"{user.name}-{user.site.folder.name} <{{}}>"] if name == "From" else forms
        written = [
            self.chance.choice(forms).format(address, self.pets.get((user, other), "Friend"))
            for address, other in zip(typed, people, strict=True)
        ]
        text = self.chance.choice([", ", ",\n\t"]).join(written)
        grouped = name != "From" and self.chance.random() < 0.2
        return ([f"{name}: team: {text};" if grouped else f"{name}: {text}"] if people else []), typed


@ensureDeferred
async def test_reply_all_reaches_the_same_keys_as_the_original(world):
    chance = random.Random(13)
    town = await Town.built(world, chance)
    for _ in range(25):
        sender, *others = chance.sample(town.people, chance.randint(2, 5))
        split = chance.randint(1, len(others))
        answers_to = chance.sample(town.people, chance.choice([0, 0, 1, 2]))
        author, _ = town.field(sender, "From", [sender])
        reply_to, _ = town.field(sender, "Reply-To", answers_to)
        (to, first), (cc, second) = (
            town.field(sender, "To", others[:split]),
            town.field(sender, "Cc", others[split:]),
        )
        header = "\n".join(author + reply_to + to + cc)
        sent, everyone = (
            await write(sender, first + second, header),
            keys_of(*(answers_to or [sender]), *others),
        )
        for reader in others:
            copy = await gets(reader, sent)
            assert (copy.folder, copy.keywords) == ("INBOX", {"$Verified"}), (header, copy.raw)
            assert b"pet-" not in copy.raw.partition(b"\n")[2].lower()
            assert await keys(reader, copy.addresses("From")) == keys_of(sender), (header, copy.raw)
            assert await keys(reader, copy.reply + copy.addresses("To", "Cc")) == everyone, (header, copy.raw)

        # The last of them does reply to all, and then everybody who gets that could do the same.
        addresses = copy.reply + copy.addresses("To", "Cc")
        answer = await write(reader, addresses, f"From: {reader.address}\nTo: {', '.join(addresses)}")
        for user in {*(answers_to or [sender]), *others}:
            assert await keys(user, (await gets(user, answer)).addresses("To")) == everyone, (
                header,
                addresses,
            )
