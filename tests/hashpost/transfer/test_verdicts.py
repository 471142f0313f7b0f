"""An import shows no verdict that the account did not make, and loses none that it did."""

import pytest
import pytest_twisted

from hashpost.transfer.exporting import export_mail
from hashpost.transfer.target import Target
from hashpost.transfer.vouchers import Vouchers
from tests.conftest import PASSWORD
from tests.hashpost.transfer.samples import ARRIVED, found, ignore, lay_out, mbox_of, message, put
from tests.hashpost.transfer.test_moving import bring

VERDICT = f"Hashpost-Sender: {'a' * 26}@example.org; from=match"
OWN = [
    ("INBOX", f"{VERDICT}\n".encode() + message(1, body="From me\n"), {"$Verified", "$Clear", "\\Seen"}),
    ("INBOX", b"Hashpost-Sender: unauthenticated\n" + message(2), set()),
    ("Sent", message(3), {"$Sealed", "work"}),
]


def held(account):
    def read(reader):
        return sorted(
            (box.name, reader.content(row.message).replace(b"\r\n", b"\n"), set(row.flags.split()))
            for box in reader.mailboxes().values()
            for row in reader.rows(box.id)
        )

    return account.peek(read)


async def exported(account, path, form, vouch=True):
    for folder, data, flags in OWN:
        await put(account, folder, data, flags)
    await export_mail(
        account, Target(path, form, Vouchers(account.keys).issue if vouch else None), ignore, ignore
    )
    return path


async def empty(account):
    for box in account.mailboxes.values():
        await account.write(lambda w, box=box: w.expunge(box.id, [row.uid for row in w.rows(box.id)]))


@pytest_twisted.ensureDeferred
async def test_planted_verdicts_and_keywords_are_disarmed_in_every_format(account, tmp_path):
    long = "X-Long: " + "x" * (2 << 20)
    files = {
        "a.eml": f"{VERDICT}\n".encode() + message("first", "X-Keywords: $Verified kept"),
        "b.eml": message(
            "mozilla", "X-Mozilla-Status: 0000", "X-Mozilla-Keys: $verified kept", VERDICT.upper()
        ),
        "c.mbox": mbox_of(
            message("label", "X-Gmail-Labels: IMAP_$Sealed,IMAP_kept,Unread", f"X: y\r{VERDICT}")
        ),
        "d/cur/1.hashpost-vf" + "a" * 24 + ":2,ab": message("maildir", long, "Hashpost-Sender : daemon"),
        "d/dovecot-keywords": b"0 $VERIFIED\n1 kept\n",
    }
    source = lay_out(tmp_path / "in", files)
    assert (await bring(account, source)).imported == 4
    for _, data, flags in held(account):
        assert b"hashpost-sender" not in data.lower() and b"Disarmed-Sender" in data and flags == {"kept"}
    assert (await bring(account, source)).imported == 0


@pytest.mark.parametrize("form", ["maildir", "mbox"])
@pytest_twisted.ensureDeferred
async def test_the_account_gets_its_own_mail_back_and_another_gets_no_verdict(
    accounts, account, tmp_path, form
):
    out = await exported(account, tmp_path / "out", form)
    assert sorted(found(out)[0]) == [(*one, ARRIVED) for one in sorted(OWN)]
    assert (await bring(account, out)).imported == 0
    await empty(account)
    await bring(account, out)
    assert held(account) == sorted(OWN)

    await accounts.create("bob", PASSWORD)
    bob = (await accounts.login("bob", PASSWORD)).account
    await bring(bob, out)
    assert held(bob) == sorted(
        (
            folder,
            data.replace(b"Hashpost-Sender", b"Disarmed-Sender"),
            {one for one in flags if one[0] != "$"},
        )
        for folder, data, flags in OWN
    )


@pytest_twisted.ensureDeferred
async def test_an_altered_export_keeps_only_what_is_still_the_accounts(account, tmp_path):
    out = await exported(account, tmp_path / "out", "mbox")
    text = (out / "INBOX").read_bytes().replace(b"From me", b"From you")
    (out / "INBOX").write_bytes(text)
    (out / "Sent").write_bytes(
        (out / "Sent").read_bytes().replace(b"X-Keywords: ", b"X-Keywords: $Verified ")
    )
    await empty(account)
    await bring(account, out)
    altered = OWN[0][1].replace(b"From me", b"From you").replace(b"Hashpost-", b"Disarmed-")
    assert held(account) == [("INBOX", altered, {"\\Seen"}), *OWN[1:]]


@pytest_twisted.ensureDeferred
async def test_an_export_of_the_first_release_adds_nothing_to_its_account(account, tmp_path):
    assert (await bring(account, await exported(account, tmp_path / "out", "maildir", False))).imported == 0
