"""What must hold of the SMTP parser for any bytes. The fuzzer and the seeded tests share it."""

import re
from contextlib import suppress

from delivery.ordinary import smarthost
from delivery.outgoing import recipients
from smtpsubmit import syntax
from smtpsubmit.replies import Refused, reply_to
from storage.errors import HashpostError


def cut(data, size):
    return [data[at : at + size] for at in range(0, len(data), size)]


def read_text(pieces):
    """The message, or None if it never ends, and what follows it."""
    source, message, pieces = syntax.Input(), b"", list(pieces)
    source.start_text()
    while pieces:
        source.feed(pieces.pop(0))
        text, ended = source.text()
        message += text
        if ended:
            source.feed(b"".join(pieces) + b"\n")
            return message, source.line()
    return None, None


def text_by_lines(data):
    """RFC 5321, 4.5.2, as it is written."""
    *lines, last = data.split(b"\r\n")
    if b"." not in lines:
        return None, None
    end = lines.index(b".")
    rest = b"\r\n".join([*lines[end + 1 :], last])
    message = b"".join(line.removeprefix(b".") + b"\r\n" for line in lines[:end])
    return message, rest.partition(b"\n")[0].removesuffix(b"\r")


def check_text(data, size):
    assert read_text(cut(data, size)) == text_by_lines(data)
    relayed = b"".join(smarthost.transparent(cut(data, size)))
    expected = re.sub(rb"\r\n|\r|\n", b"\r\n", data)
    expected += b"\r\n" if expected and not expected.endswith(b"\r\n") else b""
    assert text_by_lines(relayed) == (expected, b"")


def check_command(line):
    try:
        verb, argument = syntax.command(line)
        if verb == "AUTH":
            syntax.plain(syntax.sasl(argument.encode()))
        path = syntax.path("FROM" if verb == "MAIL" else "TO", argument)
        assert path.address.isprintable() and len(path.address.encode()) <= syntax.MAX_ADDRESS
        assert syntax.path("TO", f"TO:<{path.address}>").address == path.address
        assert syntax.declared_size(path.parameters) >= 0
        plain = recipients.canonical(path.address)
        if recipients.classify(plain, ()) is recipients.Kind.ORDINARY:
            assert not plain.endswith(".alt") and not re.fullmatch(r"[a-z2-7]{26}@[^@]*", plain)
    except HashpostError as error:
        assert re.fullmatch(rb"5\d\d 5\.\d\.\d [ -~]{1,490}\r\n", reply_to(error))


def check(data):
    size, data = 1 + (data[0] if data else 0) % 16, data[1:]
    check_text(data, size)
    source, lines = syntax.Input(), []
    with suppress(Refused):
        for piece in cut(data, size):
            source.feed(piece)
            lines += iter(source.line, None)
        assert lines == [line.removesuffix(b"\r") for line in data.split(b"\n")[:-1]]
    for line in lines:
        check_command(line)


SEEDS = [
    b"\0MAIL FROM:<a@b.example> SIZE=10 BODY=8BITMIME SMTPUTF8 AUTH=<>\r\n",
    b'\1RCPT TO:<@a,@b:"x \\" y"@[127.0.0.1]>\r\nRCPT TO: bob@contact.hashpost.alt\r\n',
    "\2RCPT TO:<abcdefghijklmnopqrstuvwxyz+x@bücher.example.>\r\n".encode(),
    b"\3AUTH AGFsaWNlAHNlY3JldA==\r\nAUTH *\r\n",
    b"\4a\r\n..\r\n\n.\n\r.\r\r\n.\r\nQUIT\r\n",
]
