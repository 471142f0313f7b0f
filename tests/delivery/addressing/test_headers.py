"""The rules for a header, without a daemon."""

import random

import pytest

from delivery.addressing import received, sent
from delivery.addressing.kinds import NOBODY, is_near_miss
from delivery.addressing.parties import parties, with_way_back
from delivery.addressing.sent import Meanings, Redaction

ME, BOB = "m" * 26 + "@east.test", "b" * 26 + "@west.test"
PET, RELAY = "nosy-landlord@contact.hashpost.alt", "me@isp.test"
MEANINGS = Meanings(
    public={PET: BOB, "alice@hashpost.alt": ME},
    pet_names={"b" * 26: "nosy-landlord"},
    own={ME, RELAY, "alice@hashpost.alt"},
)
REST = f"Subject: {PET}\r\n\r\n"


def check(rule, before, after):
    expected = before if after is None else after
    assert rule(f"{before}\r\n{REST}".encode()).decode() == (f"{expected}\r\n" if expected else "") + REST


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (f"To: {PET}", f"To: {BOB}"),
        (f"CC : x@y.test,\r\n Robert <{PET.upper()}>", f"CC : x@y.test,\r\n Robert <{BOB}>"),
        ('Reply-To: team:"nosy-landlord"@contact.hashpost.alt;', f"Reply-To: team:{BOB};"),
        ("To: nosy-landlord (x) @ contact . hashpost\r\n .alt", f"To: {BOB}"),
        (f"To: <@a.test,@b.test:{PET}>", f"To: <@a.test,@b.test:{BOB}>"),
        ("To: nosy-landlord@ｃontact.hashpost.alt.", f"To: {BOB}"),
        (f'To: "Smith, (Bob" <{PET}>; x@y.test', f'To: "Smith, (Bob" <{BOB}>; x@y.test'),
        (f"To: nosy-landlord <{PET}>", f"To: {BOB}"),
        (f'To: "Mr Nosy Landlord" <{BOB}>', f"To: {BOB}"),
        (f"Resent-Cc: {BOB} (nosy-landlord)", f"Resent-Cc: {BOB}"),
        (f"To: =?utf-8?q?nosy=2Dlandlord?= <{BOB}>", f"To: {BOB}"),
        (f'To: "{PET}" <{PET}>', f"To: {BOB}"),
        ("To: nosy-landlord <l@isp.test>", "To: l@isp.test"),
        (f"To: nosy-landlord: {PET}, x@y.test;", f"To: recipients: {BOB}, x@y.test;"),
        (f'To: "[not your contact] Eve" <{BOB}>', f"To: {BOB}"),
        (f"To: x@y.test (or {PET})", "To: x@y.test"),
        (f"To: x@y.test {PET}", "To: x@y.test"),
        (f"To: {PET}>, x@y.test", f"To: {BOB}>, x@y.test"),
        (f"To: {PET}], x@y.test", "To: x@y.test"),
        ("To: enemy <enemy@contact.hashpost.alt>", f"To: {NOBODY}"),
        (f"Disposition-Notification-To: {PET}", f"Disposition-Notification-To: {BOB}"),
        ('From: "alice@hashpost.alt" <Alice@hashpost.alt>', f"From: {ME}"),
        (f"From: Me <{RELAY}>\r\nCc: {RELAY}", f"From: Me <{ME}>\r\nCc: {ME}"),
        ("From: other@isp.test", f"Reply-To: {ME}\r\nFrom: other@isp.test"),
        (f"Bcc: {PET},\r\n x@y.test\r\nResent-Bcc: x@y.test\r\nHashpost-Name: a b c", ""),
        ("To: bob@contact.hashpost.alternative.org, undisclosed:;", None),
        ("To: " + "a" * (1 << 20), None),
        ("To: " + '(" ' * (1 << 16), None),
    ],
    ids=lambda text: str(text)[:30],
)
def test_the_sealed_copy(before, after):
    check(lambda header: sent.sealed(header, MEANINGS, ME, also_clear=False), before, after)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("From: Al <alice@hashpost.alt>", f"From: Al <{RELAY}>"),
        (f"From: {ME}\r\nReply-To: ALICE@hashpost.alt", f"From: {RELAY}\r\nReply-To: {RELAY}"),
        ("Reply-To: malice@hashpost.alt, alice@hashpost.alternative.org", None),
        (f'Sender: "{ME}" <{ME}>\r\nResent-From: {ME}', f"Sender: {RELAY}\r\nResent-From: {RELAY}"),
        (f"To: Bob <{BOB}>, x@y.test,\r\n {PET}, z@y.test, j@hashpost.alt", "To: x@y.test, z@y.test"),
        (f"To: {BOB}\r\nCc: x@y.test", "To: undisclosed-recipients:;\r\nCc: x@y.test"),
        (f"To: x@y.test\r\nCc: {BOB},\r\n {ME}", "To: x@y.test"),
        (f"Cc: team: x@y.test, {BOB};, z@y.test; {PET}; w@y.test", "Cc: team: x@y.test;, z@y.test; w@y.test"),
        (f"To: =?utf-8?q?{BOB}?= <x@y.test>", "To: x@y.test"),
        (f"Mail-Followup-To: {ME}, {BOB}, x@y.test", f"Mail-Followup-To: {RELAY}, x@y.test"),
        (f'Hashpost-Sender: {BOB}; from=match; contact="nosy-landlord"\r\nBcc: x@y.test', ""),
    ],
    ids=lambda text: str(text)[:30],
)
def test_the_relays_copy(before, after):
    check(lambda header: sent.clear(header, MEANINGS, RELAY), before, after)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (f"From: {RELAY}\r\nReply-To: {BOB}, {RELAY}", None),
        (f"From: {BOB}\r\nReply-To: {RELAY}", f"Reply-To: {ME}\r\nFrom: {BOB}\r\nOriginal-Reply-To: {RELAY}"),
        (f"From: {BOB}\r\nMail-Reply-To: {RELAY}", f"From: {BOB}\r\nOriginal-Mail-Reply-To: {RELAY}"),
        (f"From: {RELAY}\r\nReply-To: nobody:;", f"Reply-To: {ME}\r\nFrom: {RELAY}"),
        ("X: no author", None),
    ],
)
def test_a_reply_has_a_sealed_way_back(before, after):
    check(lambda header: with_way_back(header, ME, BOB.__eq__), before, after)


def test_an_unclosed_quote_or_bracket_hides_no_address():
    for text in (f'"Bob <{PET}>', f"Bob <{PET}", f"<<{PET}>>"):
        assert [party.address for party in parties(f"To: {text}\r\n".encode())] == [PET]


@pytest.mark.parametrize(
    "domain",
    [
        *("contact.hashpost.al", "contact.hashpost.at", "hashpost.atl", "acme.hashpost.altt", "hashpots.al"),
        *("hashpost.alt.com", "contact.hashpost", "contact.hashpostalt", "contact.hashpost.com", "contact"),
        *("local.hashpot.org", "contact-hashpost.at", "hаshpost.аlt".encode("idna").decode()),
    ],
)
def test_near_misses(domain):
    assert is_near_miss(domain)


def test_other_domains_are_no_near_misses():
    real = ["washpost.com", "post.at", "hashpost.example.org", "contact.example.org", "gmx.at", "localhost"]
    assert not any(map(is_near_miss, real))


@pytest.mark.parametrize(
    "header",
    [
        f"From: {BOB.upper()}",
        f"from\t:\r\n team: x@y.test, {BOB};",
        f"From: x@y.test\r\nFrom: {BOB}",
        f"X: y\rFrom: {BOB}",
        f"From: x@y.test\r\nSender: {BOB}",
        f"From: x@y.test\r\nResent-From: {BOB}",
        f'From: "{BOB}" <x@y.test>',
        f"From: x@y.test ({BOB})",
        f"From: x@y.test <{BOB}",
        f'From: "{BOB}"@y.test',
        "From: =?utf-8?b?Ym9iQGhhc2hw?= =?utf-8?q?ost.alt?= <x@y.test>",
        "From: bob(x)@(y)hashpost.alt",
        "From: bob@hаshроst.аlt",
        "From: bob＠hash\u200bpost。alt <x@y.test>",
        "From: \u202etla.tsophsah@bob <x@y.test>",
        "From: bob@hashpost.al",
        "From: Hashpost <mailer-daemon@localhost>",
        "From: x@y.test (НASHP0ST)",
    ],
)
def test_claims_of_a_hashpost_address(header):
    assert received.claims(f"{header}\r\n\r\n".encode())


def test_ordinary_mail_claims_nothing():
    header = f"From: Zoë of Hashpost <z@washpost.com>\r\nTo: {BOB}\r\nX-From: {BOB}\r\nSender: a@b\r\n\r\n"
    assert received.claims(header.encode()) == set()


@pytest.mark.parametrize(
    ("name", "borrowed"),
    [
        *((name, True) for name in ("alice adams", '"Adams, Alice"', "AIice Adams", "Аliсе Αdams", "Boss")),
        *(
            (name, True)
            for name in ("Alice Adams (work)", "B\u200bo\u0301ss", "=?utf-8?q?B=6Fss?=", "Boss (x)")
        ),
        *((name, False) for name in ("Alice", "Alice Brown", "Hugo Boss", "", "...")),
    ],
)
def test_borrowed_names(name, borrowed):
    names = received.display_names(f"From: {name} <{BOB}>\r\n\r\n".encode())
    assert received.borrows(names, ["Alice Adams", "boss"]) == borrowed


def test_forwarded_mail_loses_its_pet_names_however_the_message_is_cut():
    verdict, chance = f"Hashpost-Sender: {BOB}; from=match", random.Random(1)
    kept = ["x" * 20_000, "", 'say contact="this"', f"Write to {PET}"]
    anywhere = [(f'{verdict}; contact="nosy-landlord"', verdict), *((line, line) for line in kept)]
    to = f"To: x@y.test,\r\n nosy-landlord <{PET}>"
    for _ in range(100):
        lines = chance.choices([*anywhere, (to, to)], k=4)
        lines.append(2 * ("Content-Type: message/rfc822",))
        lines += chance.choices([*anywhere, (to, f"To: x@y.test,\r\n {NOBODY}")], k=4)
        message, expected = ("\r\n".join(side).encode() for side in zip(*lines, strict=True))
        near_text = [at for at in range(len(message)) if not message.startswith(b"xxx", at)]
        cuts, redaction = sorted(chance.choices(near_text, k=12)), Redaction(b"")
        pieces = [redaction.feed(message[a:b]) for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
        assert b"".join(pieces) + redaction.feed(b"", last=True) == expected
    signed = anywhere[0][0].encode()
    assert Redaction(b"Content-Type: multipart/signed\r\n").feed(signed) == signed
