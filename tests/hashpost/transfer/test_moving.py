"""Into an account and out again."""

import pytest
import pytest_twisted

from hashpost.transfer import importing
from hashpost.transfer.exporting import export_mail
from hashpost.transfer.importing import import_mail
from hashpost.transfer.tally import Tally
from hashpost.transfer.target import Target
from hashpost.transfer.tree import Tree
from storage.errors import Invalid, Unavailable
from storage.replica import bodies
from tests.hashpost.transfer.samples import ARRIVED, found, ignore, lay_out, mbox_of, message, put


async def bring(account, path, progress=ignore, **options):
    tally = await account.read(lambda reader: Tally(reader, by_likeness=False))
    return await import_mail(account, Tree(path), tally, progress, ignore, **options)


@pytest_twisted.ensureDeferred
async def test_copies_are_kept_and_a_second_run_adds_nothing(account, tmp_path):
    same = message("same")
    source = lay_out(tmp_path / "in", {"A.mbox": mbox_of(same, same, message(1)), "B.mbox": mbox_of(same)})
    assert (await bring(account, source)).folders == {"A": 3, "B": 1}
    again = await bring(account, source)
    assert (again.imported, again.skipped) == (0, 4)

    lay_out(source, {"B.mbox": mbox_of(same, message(2), same)})
    assert (await bring(account, source)).folders == {"B": 2}
    assert account.mailbox("B").messages == 3
    assert {"A", "B"} <= await account.read(lambda reader: reader.subscriptions())


@pytest_twisted.ensureDeferred
async def test_an_interrupted_import_resumes(account, tmp_path, monkeypatch):
    monkeypatch.setattr(importing, "BATCH_MESSAGES", 4)
    source = lay_out(tmp_path / "in", {"A.mbox": mbox_of(*(message(n // 3) for n in range(10)))})

    def interrupt(done, total):
        raise InterruptedError

    with pytest.raises(InterruptedError):
        await bring(account, source, interrupt)
    steps = []
    result = await bring(account, source, lambda *step: steps.append(step))
    assert (result.imported, result.skipped, account.mailbox("A").messages) == (6, 4, 10)
    assert steps == [(4, 10), (8, 10), (10, 10)]


@pytest_twisted.ensureDeferred
async def test_a_message_that_the_account_refuses_stops_no_other(account, tmp_path):
    keywords = "X-Keywords: " + " ".join(f"k{n}" for n in range(1001))
    data = mbox_of(message(1, keywords), message(2, "X-Gmail-Labels: " + "x" * 2000), message(3))
    result = await bring(account, lay_out(tmp_path / "in", {"A.mbox": data}))
    assert result.folders == {"A": 1}
    assert [failure.reason for failure in result.failures] == [
        "a mailbox has at most 1000 keywords",
        "a mailbox name has at most 1024 characters",
    ]


@pytest.mark.parametrize("form", ["maildir", "mbox"])
@pytest_twisted.ensureDeferred
async def test_an_export_stays_in_its_directory_and_imports_unchanged(account, tmp_path, form):
    names = [
        "INBOX",
        "INBOX/a",
        "..",
        "../../up",
        ".",
        "a",
        "a/..",
        "a.sbd",
        "x.eml",
        "cur",
        "~",
        "50%2e",
        "日本/R&D",
    ]
    flags = {"\\Seen", "\\Answered", "\\Flagged", "\\Draft", "\\Deleted", "$Forwarded", "work"}
    expected = []
    for n, name in enumerate(names):
        data = message(n, body="From me\n>From you\n").replace(b"\n", b"\r\n" if n % 2 else b"\n")
        expected.append((name, data, flags if n % 3 else set(), ARRIVED))
        await put(account, *expected[-1][:3])
    out = tmp_path / "deep" / "er" / "out"

    result = await export_mail(account, Target(out, form), ignore, ignore)
    assert (result.exported, result.failed) == (len(names), 0)
    assert {path for path in (tmp_path / "deep").rglob("*") if not path.is_relative_to(out)} == {out.parent}
    assert {path.stat().st_mode & 0o077 for path in out.rglob("*")} == {0}
    assert sorted(found(out)[0]) == sorted(expected)
    assert "Trash" in Tree(out).folders
    assert (await bring(account, out)).imported == 0


@pytest.mark.parametrize("form", ["maildir", "mbox"])
@pytest_twisted.ensureDeferred
async def test_names_too_long_for_a_file(account, tmp_path, form):
    for n in range(2):
        await put(account, "é" * 500 + str(n), message(n))
    await export_mail(account, Target(tmp_path / "out", form), ignore, ignore)
    first, second = found(tmp_path / "out")[0]
    assert first[0] != second[0]


@pytest_twisted.ensureDeferred
async def test_keywords_that_a_maildir_cannot_hold_are_reported(account, tmp_path):
    await put(account, "INBOX", message(1), [f"k{n:02}" for n in range(28)])
    result = await export_mail(account, Target(tmp_path / "out", "maildir"), ignore, ignore)
    assert [failure.origin for failure in result.failures] == ["2 keywords of INBOX"]
    assert len(found(tmp_path / "out")[0][0][2]) == 26


@pytest_twisted.ensureDeferred
async def test_with_the_store_down_all_that_is_here_is_exported(account, tmp_path, monkeypatch):
    def down(*request):
        raise Unavailable("the store is down")

    for number, folder in enumerate(["Archive", "Archive", "INBOX"]):
        await put(account, folder, message(number))
    await account.sync()
    with monkeypatch.context() as patch:
        patch.setattr(account.backend, "get_blob", down)
        await account.write(lambda writer: bodies.drop(writer.db, [1]))
        with pytest.raises(Unavailable, match=r"2 of 3 messages.*the store is down"):
            await export_mail(account, Target(tmp_path / "out", "maildir"), ignore, ignore)
    assert sorted(mail[1] for mail in found(tmp_path / "out")[0]) == [message(1), message(2)]


def test_a_directory_in_use_is_refused(tmp_path):
    (tmp_path / "cur").symlink_to("elsewhere")
    with pytest.raises(Invalid, match="not an empty directory"):
        Target(tmp_path, "maildir")
