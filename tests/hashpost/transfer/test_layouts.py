"""Mail as other programs leave it on a disk."""

import os

import pytest

from hashpost.transfer.mail import Date
from hashpost.transfer.marks import Marks
from hashpost.transfer.tree import Tree
from tests.hashpost.transfer.samples import ARRIVED, OLE, SENT, emlx_of, found, lay_out, mbox_of, message
from tests.hashpost.transfer.test_tree import places

UUID = "0A1B2C3D-0000-4000-8000-0123456789AB"


def check(root, folders, **others):
    """`folders` has the expected folder of each file, which holds one message."""
    files = {name: message(name) for name in folders}
    lay_out(root, {name: mbox_of(data) if "mbox" in name else data for name, data in files.items()} | others)
    assert sorted(places(root)) == sorted((folders[name], files[name]) for name in folders)


def test_kmail(tmp_path):
    folders = {
        "inbox/cur/1:2,S": "INBOX",
        ".inbox.directory/Bills/cur/2:2,S": "INBOX/Bills",
        ".inbox.directory/.Bills.directory/2015.q1/new/3": "INBOX/Bills/2015.q1",
        ".inbox.directory/old-mbox": "INBOX/old-mbox",
    }
    check(
        tmp_path,
        folders,
        **{".inbox.directory/.Bills.directory/2015.q1/tmp/": None, ".inbox.index": b"# KMail"},
    )
    assert places(tmp_path / ".inbox.directory")[-1][0] == "INBOX/old-mbox"


def test_evolution(tmp_path):
    local = {"cur/1:2,": "INBOX", "..Bills/cur/2:2,": "INBOX/Bills", ".v1_2E0.a_5F2E/cur/3:2,": "v1.0/a_2E"}
    check(tmp_path / "local", local, **{"..maildir++": b"maildir++ 1", "..cmeta": b"CLMD"})
    cache = {"folders/INBOX/cur/1a/77": "INBOX", "folders/INBOX/subfolders/Bills/cur/03/5": "INBOX/Bills"}
    check(tmp_path / "cache", cache, **{"folders.db": b"SQLite format 3\0"})


def test_mail_beside_a_maildir_and_in_hidden_places(tmp_path):
    folders = {
        "cur/1:2,": "INBOX",
        "old.mbox": "old",
        "loose.eml": "INBOX",
        ".hidden/2.eml": "hidden",
        ".sent-mbox": ".sent-mbox",
        "scripts/3.eml": "scripts",
    }
    others = {"scripts/prefs.js": b"//", "._old.mbox": b"\0\5\x16\7", "cur/.DS_Store": b"\0\0\0\1Bud1"}
    check(tmp_path, folders, **others)
    assert Tree(tmp_path).ignored == len(others)


def test_a_file_in_cur_is_an_mbox_only_if_it_holds_several(tmp_path):
    files = {"cur/delivered": mbox_of(message(1)), "cur/saved": mbox_of(message(2), message(3))}
    assert [name for name, _ in places(lay_out(tmp_path, files))] == ["INBOX", "saved", "saved"]


def test_what_readpst_makes_of_an_outlook_file(tmp_path):
    check(
        tmp_path, {"Outlook/Inbox/mbox": "Outlook/Inbox", "Outlook/Inbox/Bills/mbox": "Outlook/Inbox/Bills"}
    )


def test_apple_mail(tmp_path):
    files = {
        f"Work.mbox/{UUID}/Data/2/1/Messages/12001.emlx": emlx_of(
            message(1), flags=0x115, date_received=ARRIVED
        ),
        f"Work.mbox/2020.mbox/{UUID}/Data/Messages/2.emlx": emlx_of(message(2)),
        "Work.mbox/Info.plist": b"<?xml",
        "Old.imapmbox/Messages/3.emlx": emlx_of(message(3))[: 11 + len(message(3))],
        "Sent out.mbox/mbox": mbox_of(message(4)),
        "Sent out.mbox/table_of_contents": b"\0\r\xbb\xa0",
    }
    assert sorted(found(lay_out(tmp_path, files))[0]) == [
        ("Old", message(3), set(), SENT),
        ("Sent out", message(4), set(), ARRIVED),
        ("Work", message(1), {"\\Seen", "\\Answered", "\\Flagged", "$Forwarded"}, ARRIVED),
        ("Work/2020", message(2), set(), SENT),
    ]
    for path in ("Sent out.mbox", "Sent out.mbox/mbox"):
        assert places(tmp_path / path) == [("Sent out", message(4))]
        assert places(tmp_path / path, into="Old") == [("Old", message(4))]
    assert [name for name, _ in places(tmp_path / "Work.mbox")] == ["Work", "Work/2020"]


def test_an_emlx_file_that_windows_has_saved(tmp_path):
    saved = b"\xef\xbb\xbf" + emlx_of(message(1), flags=1, date_received=ARRIVED).replace(b"\n", b"\r\n")
    (mail,), _ = found(lay_out(tmp_path, {"1.emlx": saved}))
    assert mail == ("INBOX", message(1).replace(b"\n", b"\r\n"), {"\\Seen"}, ARRIVED)


def test_apple_mails_attachments_are_put_back_or_missed(tmp_path):
    def parts(field, content):
        body = f"--b\n\nText.\n--b\n{field}Content-Transfer-Encoding: base64\n\n{content}\n--b--\n"
        return message(1, "Content-Type: multipart/mixed; boundary=b", body=body)

    partial = emlx_of(parts("X-Apple-Content-Length: 9\n", ""))
    files = {f"Messages/{n}.partial.emlx": partial for n in (1, 2, 3)}
    files |= {"Attachments/1/2/a.eml": b"To: x\n", "Messages/2.2.emlxpart": b"VG86IHgK\n"}
    mail, (failure,) = found(lay_out(tmp_path / "A.mbox", files))
    assert [data for _, data, _, _ in mail] == [parts("", "VG86IHgK\n")] * 2
    assert failure.origin.endswith("3.partial.emlx") and "not downloaded its part 2" in failure.reason


def test_what_holds_mail_and_is_not_read_is_named_with_a_remedy(tmp_path):
    remedies = {
        "a.pst": (b"!BDN" + bytes(99), "readpst"),
        "b": (b"!BDN" + bytes(99), "readpst"),
        "c.msg": (OLE, "msgconvert"),
        "cur/1:2,": (b"CRYPTED\x03\x07\2" + bytes(9), "IMAP server"),
        "cur/2:2,": (bytes(range(256)), "not mail"),
        "cur/Thumbs.db": (OLE, "not mail"),
        "d.7z": (b"7z\xbc\xaf\x27\x1c", "unpack"),
        "e.emlx": (emlx_of(message(1))[:30], "not as long"),
        "f": (mbox_of(message(1)).replace(b"\n", b"\r"), "CR alone"),
        "g": (mbox_of(message(1)).decode().encode("utf-16-le"), "UTF-16"),
        "h": (b"Saved mail:\n\n" + mbox_of(message(1)), "before its first From line"),
        "storage/m.1": (b"2 M1e C5a1b2c3d\n\1\2N", "dbox"),
    }
    files = {name: data for name, (data, _) in remedies.items()}
    mail, failures = found(lay_out(tmp_path, files | {"text.msg": message(2), "Thumbs.db": OLE}))
    assert [data for _, data, _, _ in mail] == [message(2)]
    reasons = {failure.origin.removeprefix(f"{tmp_path}/"): failure.reason for failure in failures}
    assert {name: remedies[name][1] in reason for name, reason in reasons.items()} == dict.fromkeys(
        files, True
    )


YEAR = 365 * 86400
RECEIVED = "Received: by mx; Tue, 14 Nov 2023 22:14:00 +0000"


@pytest.mark.parametrize(
    ("name", "modified", "fields", "expected"),
    [
        (f"{ARRIVED}.M1.host:2,", ARRIVED + YEAR, [], ARRIVED),  # Copied.
        ("1:2,", ARRIVED + YEAR, [], SENT),
        ("1:2,", ARRIVED + YEAR, [RECEIVED], SENT),
        (f"{ARRIVED + YEAR}.M1.host:2,", ARRIVED, [], ARRIVED),  # Appended with a date.
        (f"{ARRIVED + YEAR}.M1.host:2,", ARRIVED + YEAR, [], ARRIVED + YEAR),  # The sender's clock was slow.
        (f"{ARRIVED + YEAR}.M1.host:2,", ARRIVED + YEAR, [RECEIVED], SENT),  # Migrated without dates.
        (f"{ARRIVED + YEAR}.1_1.host,U=1:2,", ARRIVED + YEAR, [], SENT),  # Downloaded by mbsync.
        ("1:2,", 0, [], SENT),
        (f"{ARRIVED + YEAR}.M1.hashpost,S=%d:2,", 0, [RECEIVED], ARRIVED + YEAR),
    ],
)
def test_the_date_of_a_maildirs_message(tmp_path, name, modified, fields, expected):
    data = message(1, *fields)
    name = "cur/" + name.replace("%d", str(len(data)))
    os.utime(lay_out(tmp_path, {name: data}) / name, (modified, modified))
    assert found(tmp_path)[0][0][3] == expected


@pytest.mark.parametrize(
    ("header", "date"),
    [
        ("Date: 2023-11-14 22:13:20", Date(SENT)),
        ("Date: 2023-11-14T23:13:20.5+01:00", Date(SENT, 60)),
        ("Date: 2023/11/14 17:13:20 -0500", Date(SENT, -300)),
        ("Date: Di, 14.11.2023 22:13", Date(SENT - 20)),
        ("Date: 14 Nov 2023", Date(SENT - 80000)),
        ("Date: 14 Nov 2023 22.13.20 +0000", Date(SENT)),
        ("Date: 01/02/2023 10:00", None),
        ("Date: 2023-13-45", None),
        (f"Date: Thu, 1 Jan 1970 00:00:00 +0000\n{RECEIVED}", Date(SENT + 40)),
        (f"Date: Thu, 1 Jan 2037 00:00:00 +0000\n{RECEIVED}", Date(SENT + 40)),
    ],
)
def test_dates_in_a_header(header, date):
    assert Marks(f"{header}\n\n".encode()).date() == date
