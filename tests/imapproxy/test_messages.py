"""STORE, COPY, MOVE and EXPUNGE, and what other sessions hear of them."""

import pytest

from tests.imapproxy.client import mail

pytestmark = pytest.mark.usefixtures("three")


def test_store(imap):
    assert imap.ok("STORE 1 +FLAGS (\\Flagged \\seen)") == ["1 FETCH (FLAGS (\\Flagged \\Seen))"]
    assert imap.ok("UID STORE 1 -FLAGS \\Seen") == ["1 FETCH (UID 1 FLAGS (\\Flagged))"]
    assert imap.ok("STORE 1:2 FLAGS.SILENT (\\Draft)") == []
    announced, _, changed = imap.ok("STORE 2 +FLAGS (Work)")
    assert announced.endswith(" Work)")
    assert changed == "2 FETCH (FLAGS (\\Draft Work))"
    assert imap.ok("STORE 2 -FLAGS (WORK)") == ["2 FETCH (FLAGS (\\Draft))"]
    imap.bad("STORE 1 +FLAGS (\\Invented)")


def test_a_read_only_session_changes_nothing(connect, imap, box):
    imap.ok("STORE 1 +FLAGS (\\Deleted)")
    reader = connect(f"EXAMINE {box}")
    for command in ("STORE 2 +FLAGS (\\Seen)", "EXPUNGE", "MOVE 2 INBOX"):
        reader.no(command, "CANNOT")
    reader.ok("CLOSE")
    assert imap.ok("NOOP") == []


def test_close_expunges_and_unselect_does_not(connect, box):
    assert connect(f"SELECT {box}", "STORE 1 +FLAGS (\\Deleted)", "UNSELECT").number(box, "MESSAGES") == 3
    assert connect(f"SELECT {box}", "CLOSE").number(box, "MESSAGES") == 2


def test_copy_and_move(imap, box):
    imap.ok(f"CREATE {box}/to")
    validity = imap.number(f"{box}/to", "UIDVALIDITY")
    imap.ok(f"UID COPY 3,1,9 {box}/to", f"COPYUID {validity} 1,3 1:2]")
    assert imap.ok(f"MOVE 1:2 {box}/to") == [
        f"OK [COPYUID {validity} 1:2 3:4] Moved",
        "2 EXPUNGE",
        "1 EXPUNGE",
    ]
    imap.no("MOVE 1 nowhere", "TRYCREATE")
    assert imap.ok("FETCH 1:* UID") == ["1 FETCH (UID 3)"]


def test_an_expunge_elsewhere_waits_for_a_command_that_allows_it(connect, imap, box):
    connect(f"SELECT {box}", "STORE 2 +FLAGS (\\Deleted)", "EXPUNGE")
    assert imap.ok("FETCH 2:3 RFC822.SIZE", "EXPUNGEISSUED") == [
        f"3 FETCH (RFC822.SIZE {len(mail('three'))})"
    ]
    assert imap.ok("SEARCH ALL", "EXPUNGEISSUED") == ["SEARCH 1 3"]
    assert imap.ok("STORE 2:3 +FLAGS (\\Seen)", "EXPUNGEISSUED") == ["3 FETCH (FLAGS (\\Seen))"]
    assert imap.no(f"COPY 2:3 {box}", "EXPUNGEISSUED") == ["2 EXPUNGE"]
    assert imap.number(box, "MESSAGES") == 2


def test_a_silent_store_still_reports_what_another_session_did(connect, imap, box):
    connect(f"SELECT {box}", "STORE 1 +FLAGS (\\Flagged)")
    assert imap.ok("STORE 1 +FLAGS.SILENT (\\Seen)") == ["1 FETCH (UID 1 FLAGS (\\Flagged \\Seen))"]


def test_idle_hears_at_once_and_one_session_gets_recent(connect, imap, box):
    other = connect()
    imap.send("t IDLE")
    assert imap.read() == "+ Idling"
    other.append(box, mail("four"))
    assert [imap.read(), imap.read()] == ["* 4 EXISTS", "* 1 RECENT"]
    assert "0 RECENT" in other.ok(f"SELECT {box}")
    other.ok("STORE 1 +FLAGS (\\Deleted)")
    assert imap.read() == "* 1 FETCH (UID 1 FLAGS (\\Deleted))"
    other.ok("EXPUNGE")
    assert imap.read() == "* 1 EXPUNGE"
    imap.send("DONE")
    assert imap.until() == []


@pytest.mark.parametrize("numbers", ["4:*", "9:*", "*:9"])
def test_a_range_that_starts_past_the_end_names_nothing(three, imap, box, numbers):
    for command in ("STORE {} +FLAGS (\\Deleted)", "MOVE {} Trash", f"COPY {{}} {box}", "FETCH {} BODY[]"):
        assert imap.ok(command.format(numbers)) == []
    assert imap.search(numbers) == []
    assert imap.search(f"2,{numbers}") == [2]
    assert imap.search("3:*") == imap.search("*") == [3]
    assert imap.ok("FETCH 1:50 FLAGS") == [f"{n} FETCH (FLAGS ())" for n in (1, 2, 3)]
