"""The syntax of searches and their answers. `tests/storage/search` has what matches."""

import pytest

from tests.imapproxy.client import literal, mail, utf8


@pytest.fixture(autouse=True)
def letters(imap, box):
    for day, message in enumerate(
        [
            mail("Pears", From="Zed <ann@a.org>", Message_ID="<1@a>", Date="3 Mar 2020 10:00 +0000"),
            mail("Apples", "Q2Fmw6k=", From="bob@b.org", Content_Transfer_Encoding="base64", X_Tag="red"),
            mail(
                "Re: Pears",
                "x" * 300,
                From="Cy <cy@c.org>",
                References="<1@a>",
                Date="4 Mar 2020 10:00 +0000",
            ),
        ],
        1,
    ):
        imap.ok(f'APPEND {box} "0{day}-Jan-2021 12:00:00 +0000" {literal(message)}')
    imap.ok("STORE 2 +FLAGS (\\Seen Work)")


def test_keys(imap):
    expected = {
        "UNSEEN NEW": [1, 3],
        "KEYWORD work": [2],
        "OR FROM ann (NOT SMALLER 300 UNDELETED)": [1, 3],
        "HEADER x-tag RED": [2],
        "SINCE 2-Jan-2021 BEFORE 3-Jan-2021": [2],
        'SENTON "04-Mar-2020"': [3],
        "2:* UID 1:2": [2],
        "OLDER 86400 SAVEDSINCE 1-Jan-2025 SAVEDATESUPPORTED": [1, 2, 3],
        "YOUNGER 86400": [],
        f"CHARSET UTF-8 BODY {literal(utf8('CAFÉ'))}": [2],
    }
    assert {keys: imap.search(keys) for keys in expected} == expected
    imap.no("SEARCH CHARSET x-none ALL", "BADCHARSET")
    imap.bad("SEARCH OR ALL")


def test_extended_answers(connect, imap, box):
    assert imap.ok("UID SEARCH RETURN (MIN MAX COUNT ALL) UNSEEN") == [
        'ESEARCH (TAG "t") UID MIN 1 MAX 3 ALL 1,3 COUNT 2'
    ]
    assert imap.ok("SEARCH RETURN (PARTIAL 2:9) ALL") == ['ESEARCH (TAG "t") PARTIAL (2:9 2:3)']
    assert imap.ok("SEARCH RETURN () DELETED") == ['ESEARCH (TAG "t")']
    assert connect("ENABLE IMAP4rev2", f"SELECT {box}").ok("SEARCH SEEN") == ['ESEARCH (TAG "t") ALL 2']


def test_a_saved_result_follows_expunges(imap):
    assert imap.ok("SEARCH RETURN (SAVE) SUBJECT pears") == []
    imap.ok("STORE 1 +FLAGS (\\Deleted)")
    imap.ok("EXPUNGE")
    assert imap.ok("FETCH $ UID") == ["2 FETCH (UID 3)"]


def test_sort_and_thread(imap):
    assert imap.ok("SORT (SUBJECT REVERSE DATE) UTF-8 ALL") == ["SORT 2 3 1"]
    assert imap.ok("SORT (FROM) UTF-8 ALL") == ["SORT 1 2 3"]
    assert imap.ok("SORT RETURN (MIN ALL) (DISPLAYFROM) UTF-8 ALL") == ['ESEARCH (TAG "t") MIN 2 ALL 2:3,1']
    for algorithm in ("REFERENCES", "ORDEREDSUBJECT"):
        assert imap.ok(f"THREAD {algorithm} UTF-8 ALL") == ["THREAD (1 3)(2)"]


def test_a_search_that_is_kept_up_to_date(connect, imap, box):
    imap.send("s UID SEARCH RETURN (UPDATE COUNT) UNSEEN")
    assert imap.until("s") == ['ESEARCH (TAG "s") UID COUNT 2']
    other = connect(f"SELECT {box}", "STORE 1 +FLAGS (\\Seen)")
    other.append(box, mail("new"))
    assert imap.ok("NOOP")[-2:] == [
        'ESEARCH (TAG "s") UID REMOVEFROM (0 1)',
        'ESEARCH (TAG "s") UID ADDTO (0 4)',
    ]
    other.ok("STORE 3 +FLAGS (\\Deleted)")
    other.ok("EXPUNGE")
    assert imap.ok("NOOP")[:2] == ['ESEARCH (TAG "s") UID REMOVEFROM (0 3)', "3 EXPUNGE"]
    imap.ok('CANCELUPDATE "s"')
    assert imap.ok("STORE 1 -FLAGS.SILENT (\\Seen)") == []


def test_a_refused_search_that_would_save_empties_the_saved_result(three, imap):
    for refused, code in {
        "SEARCH RETURN (SAVE) CHARSET X-NONE ALL": "BADCHARSET",
        "UID SORT RETURN (MIN SAVE) (DATE) X-NONE ALL": "BADCHARSET",
        "SEARCH RETURN (SAVE) " + "(" * 30_000: "LIMIT",
        "SEARCH RETURN (SAVE) BODY " + "x" * 70_000: "LIMIT",
        "SEARCH RETURN (SAVE) BODY {2000000}": "TOOBIG",
    }.items():
        imap.ok("SEARCH RETURN (SAVE) 1:2")
        imap.no(refused, code)
        assert imap.ok("STORE $ +FLAGS (\\Deleted)") == []
    imap.ok("SEARCH RETURN (SAVE) 1:2")
    imap.no("SEARCH CHARSET X-NONE ALL", "BADCHARSET")
    imap.bad("SEARCH RETURN (SAVE) INVENTED")
    assert imap.search("$") == [1, 2]  # RFC 5182 §2.1
