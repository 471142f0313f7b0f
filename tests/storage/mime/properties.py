"""What must hold of any bytes at all. The fuzzer and the seeded tests both check it."""

from contextlib import suppress

import msgspec

from storage.mime import sections, transfer
from storage.mime.headers import FieldFilter, fields
from storage.mime.parts import decode_parts
from storage.mime.summary import Summary, summarise
from storage.search import text, trigrams
from tests.storage.mime.grammar import read_body, read_envelope

_NAMES = [b"subject", b"To"]
_WITH, _WITHOUT = FieldFilter(_NAMES), FieldFilter(_NAMES, exclude=True)


def binary(data, path):
    """BINARY[path], with no reactor."""

    async def read(start, end):
        return data[start:end]

    async def joined():
        root = decode_parts(summarise(data).parts)
        return b"".join([piece async for piece in sections.binary(root, path, read)])

    try:
        joined().send(None)
    except StopIteration as done:
        return done.value


def check(data):
    summary = summarise(data)
    assert msgspec.msgpack.decode(msgspec.msgpack.encode(summary), type=Summary) == summary
    assert len(summary.preview) <= 200
    read_envelope(summary.envelope)
    root, shape = decode_parts(summary.parts), read_body(summary.bodystructure, extended=True)
    assert read_body(summary.body, extended=False) == shape
    assert (root.start, root.end, data[: root.body]) == (0, len(data), summary.header)
    _check_offsets(data, root, shape)
    _check_filters(summary.header)
    _check_decoders(data)
    _check_text(data, root)
    with suppress(sections.UnknownEncoding):
        decoded = binary(data, [])
        assert decoded == data or any(part.encoding in transfer.ENCODED for part in root.walk())


def _check_offsets(data, part, shape):
    size, lines, children = shape
    assert part.start <= part.body <= part.end
    assert size in (None, part.end - part.body)
    assert lines in (None, data.count(b"\n", part.body, part.end))
    at = part.body
    for child, child_shape in zip(part.children, children, strict=True):
        assert at <= child.start and child.end <= part.end
        _check_offsets(data, child, child_shape)
        at = child.end


def _check_filters(header):
    def listed(raw):
        return [(field.name, field.value) for field in fields(raw)]

    wanted = [field for field in listed(header) if field[0] in ("subject", "to")]
    assert listed(_WITH(header)) == wanted
    assert listed(_WITHOUT(header)) == [field for field in listed(header) if field not in wanted]


def _check_decoders(data):
    for encoding in transfer.ENCODED:
        decoder, cut = transfer.decoder(encoding), len(data) // 2
        assert decoder.feed(data[:cut]) + decoder.feed(data[cut:], last=True) == transfer.decode(
            data, encoding
        )


def _check_text(data, root):
    def read(start, end):
        return data[start:end]

    whole = b"".join([*text.header_text(root, read), *text.body_text(root, read)])
    middle = whole.decode()[len(whole) // 3 :][:12].encode()
    words = trigrams.distinct_words(whole)
    assert all(term in words for term in (trigrams.expression(middle) or "").split('"')[1::2])
