from datetime import UTC, date, datetime

import pytest

from storage.mime import charsets
from storage.mime.dates import day_number, parse_date
from storage.mime.keys import base_subject
from storage.mime.summary import summarise
from tests.storage.mime.samples import NESTED


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (b"=?ISO-8859-1?Q?a_=E5?= b", "a å b"),
        (b"=?utf-8?q?a?=\r\n =?koi8-r?b?wQ?=", "aа"),
        (b"=?utf-8?b?ww==?= =?UTF-8?b?pQ==?=", "å"),
        (b"=?utf-8*sv?q?=C3=A5?=", "å"),
        (b"=?iso-2022-jp?B?GyRCOS05cBsoQg==?=", "広告"),
        (b"=?x-unknown?q?plain?= =?zlib?q?_text?=", "plain text"),
        (b"=?utf-8?x?kept?=", "=?utf-8?x?kept?="),
        ("å".encode() + b" \xe5", "å å"),
    ],
)
def test_encoded_words(value, expected):
    assert charsets.decode_words(value) == expected


def test_utf_16_with_no_mark_is_big_endian():
    assert charsets.decode("så".encode("utf-16-be"), "UTF-16") == "så"


def test_every_charset_takes_any_bytes():
    for label in charsets._CODECS:
        for data in (
            bytes(range(256)),
            b"\x1b$B\xff\x1b(",
            b"\x1b.J\x1bN\x88",
            b"+2AA-",
            b"\x1b" + b"$" * 30,
        ):
            assert b"\0" not in charsets.fold(charsets.decode(data, label)).encode()


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("Straße", "STRASSE"),
        ("οδυσσέας", "ΟΔΥΣΣΈΑΣ"),
        ("é", "E\u0301"),
        ("ﬁn", "FIN"),
        ("ｶﾞ", "ガ"),
        ("ẞ", "ß"),
    ],
)
def test_folding(one, other):
    assert charsets.fold(one) == charsets.fold(other)


@pytest.mark.parametrize(
    ("value", "utc"),
    [
        (b"Tue, 14 Jul 2026 23:30:05 -0700", (2026, 7, 15, 6, 30, 5)),
        (b"14 JUL 26 (noon) 12:00 EDT", (2026, 7, 14, 16, 0)),
        (b"Tue,14 July 2026\r\n 1:00:00 +0130", (2026, 7, 13, 23, 30)),
        (b"14 Jul 2026 12:00:00 Mars", (2026, 7, 14, 12, 0)),
    ],
)
def test_a_date(value, utc):
    assert parse_date(value) == (datetime(*utc, tzinfo=UTC).timestamp(), day_number(date(2026, 7, 14)))


@pytest.mark.parametrize(
    "value",
    [
        b"",
        b"yesterday",
        b"1 Jan 2026 12:00:3 +0100",
        b"1 Jan 0102 12:00 +0000",
        b"31 Feb 2026 12:00 +0000",
        b"1 Jan 2026 25:00 +0000",
    ],
)
def test_not_a_date(value):
    assert parse_date(value) is None


@pytest.mark.parametrize(
    ("subject", "expected"),
    [
        ("RE: FW: FWD : X", ("X", True)),
        ("[LIST] RE[2]: [A] X (FWD) (FWD)", ("X", True)),
        ("[FWD: RE: X] (FWD)", ("X", True)),
        ("[LIST] X", ("X", False)),
        ("[A] [B]", ("[B]", False)),
        ("REAL: X", ("REAL: X", False)),
        ("RE:", ("", True)),
    ],
)
def test_base_subject(subject, expected):
    assert base_subject(subject) == expected


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (NESTED, "Smörgåsbord aboard."),
        (b"\r\n> only a\r\n> quotation", "> only a > quotation"),
        (b"\r\n" + b"> quoted\r\n" * 500 + b"reply", "reply"),
        (b"\r\n" + "é".encode() * 900, "é" * 200),
        (b"Content-Type: text/html\r\n\r\n<style>p{}</style><p>a&nbsp;&lt;b<!-- c --><br>d", "a <b d"),
        (b"Content-Type: image/png\r\n\r\nPNG", ""),
    ],
)
def test_preview(data, expected):
    assert summarise(data).preview == expected
