from tests.imapproxy.client import literal, mail, utf8


def body(client, number):
    (response,) = client.ok(f"FETCH {number} BODY.PEEK[]")
    return response.partition("}\r\n")[2][:-1]


def test_flags_and_date_with_a_synchronising_literal(imap, box):
    validity = imap.number(box, "UIDVALIDITY")
    imap.send(f't APPEND {box} (\\seen Work) " 3-Feb-1999 04:05:06 -0730" {{2}}')
    assert imap.read().startswith("+ ")
    imap.send("hi")
    assert "1 EXISTS" in imap.until()
    assert imap.status.startswith(f"OK [APPENDUID {validity} 1]")
    assert imap.ok("FETCH 1 FAST") == [
        '1 FETCH (FLAGS (\\Seen Work \\Recent) INTERNALDATE "03-Feb-1999 04:05:06 -0730" RFC822.SIZE 2)'
    ]


def test_multiappend_is_all_or_nothing(imap, box):
    imap.no(f"APPEND {box} {literal('a')} {literal('')} {literal('t NOOP')}", "CANNOT")
    assert imap.ok("NOOP") == []
    imap.append(box, "a", "b")
    assert imap.status.split()[3] == "1:2]"


def test_refusals_come_before_the_literal(imap, box):
    imap.no("APPEND nowhere {5}", "TRYCREATE")
    imap.no(f"APPEND {box} {{134217729}}", "TOOBIG")
    imap.bad(f'APPEND {box} "31-Feb-2020 00:00:00 +0000" {{5}}')


def test_catenate(imap, box):
    imap.append(box, mail("first", "Kept text."))
    imap.ok(
        f'APPEND {box} CATENATE (TEXT {literal(mail("second", "New."))} URL "/{box}/;UID=1/;SECTION=TEXT")'
    )
    assert body(imap, 2) == mail("second", "New.\r\nKept text.")
    imap.no(f'APPEND {box} CATENATE (URL "/{box}/;UID=9")', "BADURL")
    imap.no(f'APPEND {box} CATENATE (URL "/{box};UIDVALIDITY=1/;UID=1")', "BADURL")


def test_replace(three, imap, box):
    responses = imap.ok(f"UID REPLACE 2 {box} {literal(mail('again'))}")
    assert responses[0].startswith("OK [APPENDUID ")
    assert responses[1:3] == ["2 EXPUNGE", "3 EXISTS"]
    assert body(imap, 3) == mail("again")
    imap.no(f"UID REPLACE 2 {box} {literal('x')}", "CANNOT")
    imap.no(f"REPLACE 1 nowhere {literal('x')}", "TRYCREATE")
    assert imap.number(box, "MESSAGES") == 3


def test_a_binary_part_comes_back_by_binary_fetch(imap, box):
    message = mail("bin", "a\0b", Content_Type="application/x", Content_Transfer_Encoding="binary")
    imap.ok(f"APPEND {box} {literal(message, '~')}")
    assert imap.ok("FETCH 1 BINARY.PEEK[1]") == ["1 FETCH (BINARY[1] ~{5}\r\na\0b\r\n)"]
    assert "\0" not in body(imap, 1)


def test_utf8_headers(connect, box):
    client, message = connect("ENABLE UTF8=ACCEPT", f"SELECT {box}"), utf8(mail("Grüße"))
    client.ok(f"APPEND {box} UTF8 ({literal(message, '~')})")
    assert body(client, 1) == message
    assert client.search(utf8('SUBJECT "GRÜSSE"')) == [1]


def test_a_large_message_streams_both_ways(imap, box):
    message = mail("large", "".join(f"line {number}\r\n" for number in range(500_000)))
    imap.append(box, message)
    assert body(imap, 1) == message
    assert imap.ok("FETCH 1 BODY.PEEK[]<3000000.4>") == [
        f"1 FETCH (BODY[]<3000000> {{4}}\r\n{message[3000000:3000004]})"
    ]


def test_a_client_that_leaves_in_the_middle_files_nothing(connect, imap, box):
    other = connect()
    other.send(f"t APPEND {box} {{4000000+}}\r\n" + "x" * 3_000_000)
    other.close()
    imap.append(box, "only")
    assert imap.number(box, "MESSAGES") == 1
