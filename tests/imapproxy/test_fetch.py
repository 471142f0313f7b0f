import pytest

from tests.imapproxy.client import mail

INNER = "Subject: inner\r\n\r\nInside."
TEXT = (
    "--b\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\nCaf=C3=A9 at noon\r\n"
    f"--b\r\nContent-Type: message/rfc822\r\n\r\n{INNER}\r\n"
    "--b\r\nContent-Transfer-Encoding: x-secret\r\n\r\n?\r\n--b--\r\n"
)
HEADER = (
    'From: "Ann" <ann@example.org>\r\nSubject: parts\r\nContent-Type: multipart/mixed; boundary=b\r\n\r\n'
)


@pytest.mark.parametrize(
    ("item", "label", "content"),
    [
        ("BODY.PEEK[]", "BODY[]", HEADER + TEXT),
        ("RFC822.HEADER", "RFC822.HEADER", HEADER),
        ("BODY.PEEK[TEXT]<5.7>", "BODY[TEXT]<5>", "Content"),
        ("BODY.PEEK[]<9999.1>", "BODY[]<9999>", ""),
        ("BODY.PEEK[HEADER.FIELDS (subject x)]", "BODY[HEADER.FIELDS (SUBJECT X)]", "Subject: parts\r\n\r\n"),
        ("BODY.PEEK[2.HEADER.FIELDS.NOT (Subject)]", "BODY[2.HEADER.FIELDS.NOT (SUBJECT)]", "\r\n"),
        ("BODY.PEEK[1]", "BODY[1]", "Caf=C3=A9 at noon"),
        ("BODY.PEEK[2.MIME]", "BODY[2.MIME]", "Content-Type: message/rfc822\r\n\r\n"),
        ("BODY.PEEK[2]", "BODY[2]", INNER),
        ("BODY.PEEK[2.1]", "BODY[2.1]", "Inside."),
        ("BODY.PEEK[7]", "BODY[7]", ""),
        ("BINARY.PEEK[1]<3.2>", "BINARY[1]<3>", "\xc3\xa9"),
    ],
)
def test_sections(imap, box, item, label, content):
    imap.append(box, HEADER + TEXT)
    assert imap.ok(f"FETCH 1 {item}") == [f"1 FETCH ({label} {{{len(content)}}}\r\n{content})"]


def test_descriptions(imap, box):
    imap.append(box, HEADER + TEXT, mail("plain"))
    ann = '(("Ann" NIL "ann" "example.org"))'
    assert imap.ok("FETCH 1 (ENVELOPE BINARY.SIZE[1])") == [
        f'1 FETCH (ENVELOPE (NIL "parts" {ann} {ann} {ann} NIL NIL NIL NIL NIL) BINARY.SIZE[1] 13)'
    ]
    plain = '("text" "plain" ("charset" "us-ascii") NIL NIL "7bit" 7 1)'
    assert imap.ok("FETCH 2 (BODY PREVIEW THREADID)") == [
        f'2 FETCH (BODY {plain} PREVIEW "Text." THREADID NIL)'
    ]
    imap.no("FETCH 1 BINARY.PEEK[3]", "UNKNOWN-CTE")


def test_reading_sets_seen_unless_the_mailbox_is_read_only(three, imap, connect, box):
    assert "FLAGS" not in connect(f"EXAMINE {box}").ok("FETCH 1 BODY[TEXT]")[0]
    assert imap.ok("FETCH 1 BODY[TEXT]") == ["1 FETCH (FLAGS (\\Seen) BODY[TEXT] {7}\r\nText.\r\n)"]
    assert imap.search("SEEN") == [1]


def test_sets(three, imap):
    assert imap.ok("UID FETCH 9:* UID") == ["3 FETCH (UID 3)"]
    assert imap.ok("FETCH 3,2:1,2 UID") == [f"{n} FETCH (UID {n})" for n in (1, 2, 3)]
    assert len(imap.ok("UID FETCH 1:4294967295 FLAGS")) == 3
    for bad in ("4", "0", "1:4294967296"):
        imap.bad(f"FETCH {bad} UID")


def test_a_copy_has_the_same_email_id_and_its_own_save_date(imap, box):
    imap.ok(f'APPEND {box} "01-Jan-2001 00:00:00 +0000" {{1+}}\r\nx')
    imap.ok(f"COPY 1 {box}")
    first, second = imap.ok("FETCH 1:2 (EMAILID INTERNALDATE)")
    assert first[1:] == second[1:]
    assert imap.search(f"EMAILID {first.split()[3][1:-1]}") == [1, 2]
    assert "2001" not in imap.ok("FETCH 2 SAVEDATE")[0]
