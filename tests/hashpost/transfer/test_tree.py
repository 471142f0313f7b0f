import codecs
import gzip
import os

import pytest

from hashpost.transfer.tree import Tree
from storage.errors import Invalid
from tests.hashpost.transfer.samples import ARRIVED, SENT, SEPARATOR, found, lay_out, mbox_of, message


def places(path, **options):
    mail, failures = found(path, **options)
    assert failures == []
    return [(folder, data) for folder, data, _, _ in mail]


def test_maildir_plus_plus(tmp_path):
    files = {
        "cur/10.host:2,FRS": message(10),
        "cur/9.host,S=5:2,DTPab": message(9),
        "new/11.host": message(11, "Status: RO"),
        "tmp/12.host": message("half written"),
        "dovecot-keywords": b"0 work\r\n",
        "dovecot-uidlist": b"3 V1 N1\n",
        ".Entw&APw-rfe.v1%2e2/cur/1!2,S": message("draft"),
        ".R&D/cur/": None,
        ".notmuch/xapian/db": b"\0",
    }
    assert found(lay_out(tmp_path, files)) == (
        [
            ("INBOX", message(9), {"\\Draft", "\\Deleted", "$Forwarded", "work"}, ARRIVED),
            ("INBOX", message(10), {"\\Flagged", "\\Answered", "\\Seen"}, ARRIVED),
            ("INBOX", message(11, "Status: RO"), set(), ARRIVED),
            ("Entwürfe/v1.2", message("draft"), {"\\Seen"}, ARRIVED),
        ],
        [],
    )
    assert Tree(tmp_path).folders == ["INBOX", "Entwürfe/v1.2", "R&D"]
    assert places(tmp_path / ".Entw&APw-rfe.v1%2e2") == [("Entwürfe/v1.2", message("draft"))]


@pytest.mark.parametrize(
    "listed", [b"0 work  \n1 home", b"0 work\r1 home\r", "0 work\r\n1 home".encode("utf-16")]
)
def test_keywords_as_an_editor_may_have_left_them(tmp_path, listed):
    mail, _ = found(lay_out(tmp_path, {"cur/1.host:2,ab": message(1), "dovecot-keywords": listed}))
    assert [flags for _, _, flags, _ in mail] == [{"work", "home"}]


def test_nested_maildirs_with_odd_names_and_a_loop(tmp_path):
    names = ["Inbox", "Listes/Cafe\u0301", "Listes/Cafe\u0301/a.b", os.fsdecode(b"M\xfcll"), "a\nb", "日本語"]
    lay_out(tmp_path, {f"{name}/cur/1:2,": message(n) for n, name in enumerate(names)})
    (tmp_path / "Listes/loop").symlink_to(tmp_path)
    os.mkfifo(tmp_path / "pipe")
    expected = ["INBOX", "Listes/Café", "Listes/Café/a.b", "Müll", "a_b", "日本語"]
    assert places(tmp_path) == [(name, message(n)) for n, name in enumerate(expected)]
    assert places(tmp_path / "Inbox", into="Old/2020") == [("Old/2020", message(0))]


def test_a_thunderbird_profile(tmp_path):
    def folder(*messages):
        return mbox_of(*messages, separator=b"From - Mon Jan 01 10:00:00 2024\n")

    read, gone = message(1, "X-Mozilla-Status: 0001"), message(2, "X-Mozilla-Status: 0009")
    files = {
        "prefs.js": b"//",
        "cache/entry": message("not in a folder"),
        "Mail/Local Folders/Inbox": folder(read, gone),
        "Mail/Local Folders/Inbox.msf": b"// <!-- <mdb:mork",
        "Mail/Local Folders/Work": b"",
        "Mail/Local Folders/Work.msf": b"// <!-- <mdb:mork",
        "Mail/Local Folders/Work.sbd/v1.2": folder(message(3)),
        "Mail/Local Folders/Work.sbd/v1.2.msf": b"",
        "Mail/pop.example.org/Kept/cur/1.eml": read,
        "ImapMail/imap.example.org/INBOX": folder(message(4)),
    }
    lay_out(tmp_path / "x.default", files)
    assert found(tmp_path)[0] == [
        ("INBOX", read, {"\\Seen"}, SENT),
        ("Work/v1.2", message(3), set(), SENT),
        ("pop.example.org/Kept", read, {"\\Seen"}, SENT),
        ("imap.example.org/INBOX", message(4), set(), SENT),
    ]
    assert "Work" in Tree(tmp_path).folders


def test_gmail_takeout(tmp_path):
    labels = [
        'Inbox,Unread,Starred,"Bills, paid",\n Work/Q1',
        "Archived,Opened,Important,Category Updates",
        "=?UTF-8?Q?Opened,Entw=C3=BCrfe,IMAP=5F$Junk?=",
    ]
    messages = [message(n, f"X-Gmail-Labels: {text}") for n, text in enumerate(labels)]
    separator = b"From 1782@xxx Tue Nov 14 22:15:00 +0000 2023\n"
    lay_out(tmp_path, {"All mail Including Spam and Trash.mbox": mbox_of(*messages, separator=separator)})
    assert found(tmp_path)[0] == [
        *((name, messages[0], {"\\Flagged"}, ARRIVED) for name in ("INBOX", "Bills, paid", "Work/Q1")),
        ("Archive", messages[1], {"\\Seen", "$Important", "Category_Updates"}, ARRIVED),
        ("Entwürfe", messages[2], {"\\Seen", "$Junk"}, ARRIVED),
    ]
    assert Tree(tmp_path).folders == []


def test_a_label_in_a_legacy_code_page(tmp_path):
    data = message(1, "X-Gmail-Labels: Büro").decode().encode("cp1252")
    assert places(lay_out(tmp_path, {"all.mbox": mbox_of(data)})) == [("Büro", data)]


def test_the_folder_of_an_mbox(tmp_path):
    lay_out(tmp_path, dict.fromkeys(["mbox", "Family.mbox/mbox", "lists/2020.mbox"], mbox_of(message(1))))
    assert [name for name, _ in places(tmp_path)] == ["Family", "lists/2020", "mbox"]
    assert places(tmp_path / "mbox") == [("INBOX", message(1))]
    assert places(tmp_path / "lists/2020.mbox") == [("2020", message(1))]
    assert places(tmp_path / "lists/2020.mbox", into="Old") == [("Old", message(1))]


def test_files_of_one_message(tmp_path):
    crlf = message("é").replace(b"\n", b"\r\n")
    delivered = SEPARATOR + message(4, body=">From me\n\n")
    files = {
        "1.eml": codecs.BOM_UTF8 + crlf,
        "2.EML": crlf.decode().encode("utf-16"),
        "3.eml": b"Subject: no date\n\n",
        "ham/4.txt": delivered,
        "ham/4.json": b'{"from":"x"}',
        "ham/5.0a1b": delivered,
        "ham/6.txt": message(6),
        "ham/archive.txt": mbox_of(message(7), message(8)),
        "notes.txt": b"Subject: shopping\n",
    }
    assert found(lay_out(tmp_path, files))[0] == [
        ("INBOX", crlf, set(), SENT),
        ("INBOX", crlf, set(), SENT),
        ("INBOX", b"Subject: no date\n\n", set(), ARRIVED),
        ("ham", delivered, set(), ARRIVED),
        ("ham", delivered, set(), ARRIVED),
        ("ham", message(6), set(), SENT),
        ("ham/archive.txt", message(7), set(), ARRIVED),
        ("ham/archive.txt", message(8), set(), ARRIVED),
    ]
    assert Tree(tmp_path).ignored == 2


def test_what_cannot_be_taken_is_named(tmp_path):
    files = {
        "a.eml": b"",
        "b.eml": b"\x89PNG\r\n",
        "c.eml": message(1).replace(b"\n", b"\r"),
        "d.mbox": mbox_of(b"", message(2)),
        "e.mbox": b"Dear diary\n",
        "ecr.mbox": mbox_of(message(1)).replace(b"\n", b"\r"),
        "f/cur/1:2,": gzip.compress(message(3))[:-9],
        "f/cur/2:2,": b"",
        "f/cur/3:2,": message(4),
    }
    lay_out(tmp_path, files)
    os.truncate(tmp_path / "f/cur/2:2,", 1 << 30)
    mail, failures = found(tmp_path)
    assert [data for _, data, _, _ in mail] == [message(2), message(4)]
    expected = {
        "a.eml": "empty",
        "b.eml": "not mail",
        "c.eml": "CR alone",
        "d.mbox, message 1 at byte 0": "empty",
        "e.mbox": "not an mbox",
        "ecr.mbox": "CR alone",
        "f/cur/1:2,": "cut short",
        "f/cur/2:2,": "larger than 128 MiB",
    }
    assert [failure.origin for failure in failures] == [f"{tmp_path}/{name}" for name in expected]
    assert all(cause in failure.reason for failure, cause in zip(failures, expected.values(), strict=True))


@pytest.mark.parametrize(
    ("name", "cause"), [("takeout.tgz", "not mail"), ("photos", "found no"), ("absent", "does not exist")]
)
def test_a_path_without_mail(tmp_path, name, cause):
    lay_out(tmp_path, {"takeout.tgz": gzip.compress(b"x"), "photos/1.png": b"\x89PNG"})
    with pytest.raises(Invalid, match=cause):
        Tree(tmp_path / name)
