"""Faults that users of other encrypted-mail bridges report."""

from tests.daemon import Daemon
from tests.imapproxy.client import mail


def test_a_uid_never_comes_to_name_another_message(connect, tmp_path):
    named = {}

    def look(client):
        validity = client.number("INBOX", "UIDVALIDITY")
        for response in client.ok("UID FETCH 1:* BODY.PEEK[]"):
            _, _, _, uid, content = response.split(" ", 4)
            assert named.setdefault((validity, uid), content) == content

    daemon = Daemon(tmp_path)
    daemon.create("alice")
    for number, rebuild in enumerate([False, False, True, False]):
        if rebuild:
            next(daemon.data_dir.glob("accounts/*/replica.db")).unlink()
        with daemon:
            client = connect("SELECT INBOX", to=daemon)
            client.append("INBOX", mail(f"kept {number}"), mail(f"expunged {number}"))
            look(client)
            client.ok("STORE * +FLAGS (\\Deleted)")
            client.ok("EXPUNGE")
            if number == 0:
                daemon.kill()
    assert len({validity for validity, _ in named}) == 2
    assert len(named) == 4 + 6


def test_uid_comes_before_the_body(three, imap):
    for command in ("UID FETCH 2 (BODY.PEEK[] RFC822.SIZE)", "FETCH 2 (BODY[] FLAGS UID)"):
        assert imap.ok(command)[0].startswith("2 FETCH (UID 2 ")


def test_uid_expunge_takes_only_the_uids_named(three, imap):
    imap.ok("STORE 1:2 +FLAGS (\\Deleted)")
    assert imap.ok("UID EXPUNGE 2:3") == ["2 EXPUNGE"]
    assert imap.search("DELETED") == [1]


def test_odd_addresses_and_dates_do_not_stop_a_folder(imap, box):
    odd = ['"unclosed <a@', "<>, @, ;:;", "\xff\xfe (((", "=?x?b?!?= <a@b", "a" * 5000]
    dates = ["", "31 Feb 99999 25:61", "yesterday", "1 Jan 0000 00:00 +9999", "\xe9"]
    imap.append(box, *[mail("odd", From=a, To=a, Date=d) for a, d in zip(odd, dates, strict=True)])
    assert len(imap.ok("FETCH 1:* (ENVELOPE BODYSTRUCTURE PREVIEW)")) == 5
    for command in ("SORT (DATE FROM DISPLAYTO)", "THREAD REFERENCES"):
        assert sorted(filter(str.isdigit, imap.ok(f"{command} UTF-8 ALL")[0])) == list("12345")


def test_signed_bytes_are_never_rewritten(imap, box):
    signed = (
        "Content-Type:\ttext/plain ;\r\n  charset=latin1\r\n\r\nFrom here \t\r\n.\r\n\xe9 bare\nand\rlone\r\n"
    )
    head = 'content-type: multipart/signed;boundary="s"\r\n\r\n'
    message = f"{head}--s\r\n{signed}\r\n--s\r\n\r\nsignature\r\n--s--"
    imap.append(box, message)
    imap.ok(f"MOVE 1 {box}")
    whole, mime, text = (
        imap.ok(f"FETCH 1 BODY.PEEK[{part}]")[0].partition("}\r\n")[2][:-1] for part in ("", "1.MIME", "1")
    )
    assert (whole, mime + text) == (message, signed)
