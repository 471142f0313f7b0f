import base64
import random

import pytest

from storage.mime import transfer
from storage.mime.headers import FieldFilter, fields
from storage.mime.parts import decode_parts
from storage.mime.sections import UnknownEncoding, locate
from storage.mime.summary import summarise
from tests.storage.mime.properties import binary
from tests.storage.mime.samples import NESTED, PLAIN, crlf

HEADER = crlf("To: a\nSubject: one\n two\nTopic: b\nsubject : three\n\n")


def section(data, path, piece=""):
    span = locate(decode_parts(summarise(data).parts), path, piece)
    return span and data[slice(*span)]


@pytest.mark.parametrize(
    ("data", "path", "piece", "expected"),
    [
        (PLAIN, [], "", PLAIN),
        (PLAIN, [], "TEXT", b"The ferry leaves at nine.\r\n"),
        (PLAIN, [1], "", b"The ferry leaves at nine.\r\n"),
        (PLAIN, [2], "", None),
        (PLAIN, [1, 1], "", None),
        (NESTED, [1, 2], "MIME", b"Content-Type: text/html; charset=utf-8\r\n\r\n"),
        (NESTED, [2], "", b"AAFsaWdodGhvdXNl/w=="),
        (NESTED, [2], "HEADER", None),
        (NESTED, [3], "HEADER", b"From: port@example.com\r\nSubject: Notice\r\n\r\n"),
        (NESTED, [3], "TEXT", b"Berth four is closed."),
        (NESTED, [3, 1], "", b"Berth four is closed."),
        (NESTED, [0], "", None),
        (NESTED, [4], "", None),
    ],
)
def test_a_section(data, path, piece, expected):
    assert section(data, path, piece) == expected


@pytest.mark.parametrize(
    ("header", "names", "exclude", "expected"),
    [
        (HEADER, [b"SUBJECT"], False, crlf("Subject: one\n two\nsubject : three\n\n")),
        (HEADER, [b"to", b"subject"], True, crlf("Topic: b\n\n")),
        (HEADER, [b".*", b"", b"To: a\r\nSubject"], False, b"\r\n"),
        (b"To: a\nCc: b\n\n", [b"cc"], False, b"Cc: b\n\n"),
        (b"To: a\r\nCc: b\r\n", [b"to"], False, b"To: a\r\n"),
        (b"To: a\r\nCc: b", [b"cc"], True, b"To: a\r\n"),
        (b"", [b"to"], False, b""),
    ],
)
def test_header_fields(header, names, exclude, expected):
    assert FieldFilter(names, exclude)(header) == expected


def test_fields_know_their_bytes():
    second = list(fields(HEADER))[1]
    assert (second.name, second.value) == ("subject", b"one two")
    assert HEADER[second.start : second.end] == crlf("Subject: one\n two\n")


def test_binary_of_a_part():
    assert binary(NESTED, [2]) == b"\0\1lighthouse\xff"
    assert binary(NESTED, [1, 1]).endswith("Smörgåsbord aboard.".encode("latin-1"))
    assert binary(NESTED, [9]) == b""


def test_binary_of_a_message_says_what_it_decoded():
    whole = binary(NESTED, [])
    assert section(whole, [2]) == b"\0\1lighthouse\xff"
    assert b"Content-Transfer-Encoding: binary\r\n" in section(whole, [2], "MIME")
    assert section(whole, [3]) == section(NESTED, [3])


def test_binary_of_a_large_part():
    content = random.Random(1).randbytes(700_001)
    header = b"Content-Type: image/png\nContent-Transfer-Encoding: BASE64\n\n"
    assert binary(header + base64.encodebytes(content), [1]) == content


def test_binary_refuses_an_unknown_encoding():
    with pytest.raises(UnknownEncoding):
        binary(NESTED.replace(b"base64", b"x-uuencode"), [2])


@pytest.mark.parametrize(
    ("encoding", "data", "expected"),
    [
        ("base64", b"YQ==\r\nYg==\r\n", b"ab"),
        ("base64", b"Y!W*J j\xffZA", b"abcd"),
        ("base64", b"YWJjZ", b"abc"),
        ("quoted-printable", b"a =  \r\nb \t\r\n=3d=\n", b"a b\r\n="),
        ("quoted-printable", b"1==2 =zz a_b=", b"1==2 =zz a_b"),
    ],
)
def test_damaged_encodings_give_what_they_can(encoding, data, expected):
    decoder = transfer.decoder(encoding)
    by_byte = b"".join(decoder.feed(bytes([byte])) for byte in data) + decoder.feed(b"", last=True)
    assert by_byte == transfer.decode(data, encoding) == expected
