import pytest

from tests.imapproxy.client import mail

pytestmark = pytest.mark.usefixtures("three")


def test_conditional_store_fetch_and_search(imap, box):
    start = imap.number(box, "HIGHESTMODSEQ")
    assert imap.ok("STORE 2 +FLAGS.SILENT (\\Seen)") == [f"2 FETCH (UID 2 MODSEQ ({start + 1}))"]
    assert imap.ok(f"STORE 1:2 (UNCHANGEDSINCE {start}) +FLAGS (\\Draft)", "MODIFIED 2]") == [
        f"1 FETCH (UID 1 FLAGS (\\Draft) MODSEQ ({start + 2}))"
    ]
    assert imap.ok(f"FETCH 1:* FLAGS (CHANGEDSINCE {start + 1})") == [
        f"1 FETCH (FLAGS (\\Draft) MODSEQ ({start + 2}))"
    ]
    assert imap.ok(f"SEARCH MODSEQ {start + 1}") == [f"SEARCH 1 2 (MODSEQ {start + 2})"]
    imap.ok("STORE 2 +FLAGS (\\Seen)")
    assert imap.number(box, "HIGHESTMODSEQ") == start + 2


def test_qresync_brings_a_client_up_to_date(connect, imap, box):
    client = connect("ENABLE QRESYNC")
    validity, start = client.number(box, "UIDVALIDITY"), client.number(box, "HIGHESTMODSEQ")
    imap.ok("STORE 3 +FLAGS (\\Deleted)")
    imap.ok("EXPUNGE")
    imap.ok("STORE 1 +FLAGS (\\Seen)")
    imap.append(box, mail("four"))
    news = [
        "VANISHED (EARLIER) 3",
        f"1 FETCH (UID 1 FLAGS (\\Seen) MODSEQ ({start + 3}))",
        f"3 FETCH (UID 4 FLAGS () MODSEQ ({start + 4}))",
    ]
    assert client.ok(f"SELECT {box} (QRESYNC ({validity} {start}))")[-3:] == news
    assert client.ok(f"UID FETCH 1:* FLAGS (CHANGEDSINCE {start} VANISHED)") == news
    assert client.ok(f"SELECT {box} (QRESYNC ({validity} {start} 1:2))")[-1:] == news[1:2]
    assert set(news).isdisjoint(client.ok(f"SELECT {box} (QRESYNC ({validity + 1} {start}))"))
    imap.bad(f"SELECT {box} (QRESYNC ({validity} {start}))")


def test_the_highest_modseq_stays_below_an_expunge_that_is_held_back(connect, imap, box):
    client = connect("ENABLE QRESYNC", f"SELECT {box}")
    imap.ok("STORE 1 +FLAGS (\\Deleted)")
    before = imap.number(box, "HIGHESTMODSEQ")
    imap.ok("EXPUNGE")
    assert client.ok("STORE 2 +FLAGS (\\Seen)")[-1] == f"OK [HIGHESTMODSEQ {before}] Expunges are waiting"
    assert client.ok("NOOP") == ["VANISHED 1"]


@pytest.mark.parametrize(
    "command",
    ["MOVE 1 Trash", "UID MOVE 1 {box}", "EXPUNGE", "UID EXPUNGE 1", "REPLACE 1 {box} {{4+}}\r\nnew!"],
)
def test_whatever_expunges_gives_the_highest_modseq(connect, box, command):
    client = connect("ENABLE QRESYNC", f"SELECT {box}", "STORE 1 +FLAGS (\\Deleted)")
    assert "VANISHED 1" in client.ok(command.format(box=box))
    assert client.status.startswith(f"OK [HIGHESTMODSEQ {connect().number(box, 'HIGHESTMODSEQ')}]")


def test_renaming_inbox_expunges_too_and_close_tells_nothing(connect, box):
    client = connect("ENABLE QRESYNC", f"SELECT {box}", "COPY 1 INBOX", "SELECT INBOX")
    client.ok(f"RENAME INBOX {box}/old")
    assert client.status.startswith(f"OK [HIGHESTMODSEQ {connect().number('INBOX', 'HIGHESTMODSEQ')}]")
    client = connect("ENABLE QRESYNC", f"SELECT {box}", "STORE 1 +FLAGS (\\Deleted)")
    assert (client.ok("CLOSE"), client.status) == ([], "OK CLOSE completed")
