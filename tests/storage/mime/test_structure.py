import random

import msgspec
import pytest

from storage.errors import NewerFormat
from storage.mime.headers import MAX_HEADER
from storage.mime.parts import decode_parts
from storage.mime.scanner import MAX_DEPTH, MAX_PARTS
from storage.mime.summary import VERSION, Summary, summarise
from tests.storage.mime import properties, samples
from tests.storage.mime.samples import NESTED, crlf


def parts(data):
    return list(decode_parts(summarise(data).parts).walk())


def test_nested_parts():
    port = b'((NIL NIL "port" "example.com"))'
    assert summarise(NESTED).bodystructure == (
        b'((("text" "plain" ("charset" "iso-8859-1") NIL NIL "quoted-printable" 55 2 NIL NIL NIL NIL)'
        b'("text" "html" ("charset" "utf-8") NIL NIL "7bit" 35 0 NIL NIL NIL NIL)'
        b' "alternative" ("boundary" "outer-most") NIL NIL NIL)'
        b'("application" "octet-stream" ("name" "tide.bin") "<tide@example.net>" NIL "base64" 20 NIL'
        b' ("attachment" ("filename" "tide table.bin")) ("en" "sv") NIL)'
        b'("message" "rfc822" NIL NIL NIL "7bit" 64 (NIL "Notice" %s %s %s NIL NIL NIL NIL NIL)'
        b' ("text" "plain" ("charset" "us-ascii") NIL NIL "7bit" 21 0 NIL NIL NIL NIL) 3 NIL NIL NIL NIL)'
        b' "mixed" ("boundary" "outer") NIL NIL NIL)' % (port, port, port)
    )


@pytest.mark.parametrize("message", samples.ALL)
def test_lf_gives_the_same_parts_as_crlf(message):
    def contents(data):
        return [(part.type, data[part.start : part.body], data[part.body : part.end]) for part in parts(data)]

    bare = contents(message.replace(b"\r\n", b"\n"))
    assert [(kind, crlf(header), crlf(body)) for kind, header, body in bare] == contents(message)


def test_a_bytearray_reads_the_same():
    assert summarise(bytearray(NESTED)) == summarise(NESTED)


def test_parts_of_a_digest_are_messages_by_default():
    assert [part.type for part in parts(samples.DIGEST)][1:] == ["message/rfc822", "text/plain", "text/plain"]


def test_an_unquoted_boundary_is_read_whole():
    data = crlf("Content-Type: multipart/mixed; boundary=--=_x\n\n----=_x\n\none\n------\ntwo\n----=_x--\n")
    assert [data[part.body : part.end] for part in parts(data)[1:]] == [crlf("one\n------\ntwo")]


def test_a_charset_spread_over_continuations_is_joined():
    header = b"Content-Type: image/png; name*1=\" b\"; name*0*=utf-8''%C3%A5\r\n\r\n"
    assert b'("name*" "utf-8\'\'%C3%A5%20b")' in summarise(header).body


def test_a_signed_multipart_has_exactly_the_signed_bytes():
    signed = crlf("Content-Type: multipart/mixed; boundary=in\n\n--in\n\ntext\n--in--")
    data = (
        crlf("Content-Type: multipart/signed; boundary=s\n\n--s\n") + signed + crlf("\n--s\n\nsig\n--s--\n")
    )
    first = parts(data)[1]
    assert data[first.start : first.end] == signed


@pytest.mark.parametrize(
    "level",
    [b"Content-Type: message/rfc822\nX: %d\n\n", b"Content-Type: multipart/mixed; boundary=%d.\n\n--%d.\n"],
)
def test_nesting_past_the_limit_is_one_opaque_part(level):
    data = b"".join(level.replace(b"%d", b"%d" % depth) for depth in range(5000))
    found = parts(data)
    assert (len(found), found[-1].type, found[-1].end) == (MAX_DEPTH, "application/octet-stream", len(data))
    properties.check(data)


def test_parts_past_the_limit_are_not_listed():
    data = b"Content-Type: multipart/mixed; boundary=b\n\n" + b"--b\n\nx\n" * 2 * MAX_PARTS
    found = parts(data)
    assert (len(found), found[0].end) == (MAX_PARTS, len(data))


def test_a_header_of_a_megabyte_is_read_to_its_end():
    summary = summarise(b"X-Filler: x\r\n" * 80_000 + b"Subject: last\r\n\r\nbody")
    assert (summary.search.subject, summary.preview) == ("LAST", "body")


def test_an_endless_header_is_not_copied_whole():
    assert len(summarise(b"x" * 2 * MAX_HEADER).header) == MAX_HEADER


def test_a_newer_summary_is_refused():
    stored = msgspec.to_builtins(summarise(NESTED), builtin_types=[bytes])
    with pytest.raises(NewerFormat):
        msgspec.msgpack.decode(msgspec.msgpack.encode([VERSION + 1, *stored[1:], "more"]), type=Summary)


@pytest.mark.parametrize("seed", range(4))
def test_any_damage_leaves_a_valid_description(seed):
    chance = random.Random(seed)
    for _ in range(600):
        data = chance.choice(samples.ALL + [NESTED] * 8)
        for _ in range(chance.randrange(8)):
            at = chance.randrange(len(data) + 1)
            added = b"".join(chance.choices(samples.FRAGMENTS, k=chance.randrange(4)))
            data = data[:at] + added + data[at + chance.choice([0, 0, 1, 2, 30]) :]
        properties.check(data)
