import codecs
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hashpost.transfer import mail, mbox
from hashpost.transfer.mail import Date
from hashpost.transfer.marks import Marks
from storage.errors import Invalid, TooLarge
from tests.hashpost.transfer.samples import ARRIVED, PATCH, SENT, SEPARATOR, counted, mbox_of, message


def entries(data, **options):
    file = io.BytesIO(data)
    return [mbox.read(file, *span, **options) for span in list(mbox.spans(file))]


def bodies(data, **options):
    return [entry.data for entry in entries(data, **options)]


@pytest.mark.parametrize(
    ("line", "date"),
    [
        (b"From a@b Tue Nov 14 22:15:00 2023", Date(ARRIVED)),
        (b"From a@b  Sat Nov  4 22:15:00 2023", Date(ARRIVED - 10 * 86400)),
        (b"From 17825@xxx Tue Nov 14 23:15:00 +0100 2023", Date(ARRIVED, 60)),
        (b"From a@b Tue Nov 14 17:15:00 2023 -0500", Date(ARRIVED, -300)),
        (b"From a@b Tue Nov 14 17:15 EST 2023", Date(ARRIVED, -300)),
        (b"From ann at example.org  Tue Nov 14 22:15:00 2023", Date(ARRIVED)),
        (b"From a@b Tue, 14 Nov 2023 22:15:00 +0000", Date(ARRIVED)),
        (b"From - Mon Jan 01 10:00:00 2024", Date(SENT, 60)),
        (b"From a@b Tue Nov 41 22:15:00 2023", Date(SENT, 60)),
        (b"From - Tue Mar 03 2015 10:00:00", Date(SENT, 60)),
        (b"From ann@example.org 2023-11-14T22:15:00Z", Date(ARRIVED)),
        (b"From ann 2023-11-14 23:15:00 +01:00", Date(ARRIVED, 60)),
        (b"From ann@example.org Tue Nov 14 2023 23:15:00 GMT+0100", Date(ARRIVED, 60)),
        (b"From ann@example.org 1700000100", Date(SENT, 60)),
        (b"From ann@example.org mar. 14 nov. 2023", Date(SENT, 60)),
        ("From ann 2023年11月14日".encode(), Date(SENT, 60)),
        (b"From nobody", Date(SENT, 60)),
        (b"From mboxrd@z Thu Jan  1 00:00:00 1970", Date(SENT, 60)),
        (b"From 0123abc Mon Sep 17 00:00:00 2001", Date(SENT, 60)),
        (b"From a@b", Date(SENT, 60)),
        (b"From ", Date(SENT, 60)),
    ],
)
def test_separators(line, date):
    read = entries(mbox_of(message(1), message(2), separator=line + b"\n"))
    assert [(entry.data, entry.date) for entry in read] == [(message(1), date), (message(2), date)]


def test_prose_does_not_start_a_message():
    prose = message(1, body="Hi.\n\nFrom here on:\nNote: no.\n\nFrom bob@example.org\nwith love\n")
    assert bodies(mbox_of(prose, message(2))) == [prose, message(2)]


def test_prose_before_a_quoted_header_starts_none_either():
    for line in ("From my phone:", "From 10:00 to 11:00", "From bob@example.org we got this:"):
        prose = message(1, body=f"Hi.\n\n{line}\nSubject: standup\nTo: all\n")
        assert bodies(mbox_of(prose, message(2))) == [prose, message(2)]


@pytest.mark.parametrize("ending", [b"\n", b"\r\n"])
def test_content_length_keeps_a_patch_or_an_mbox_in_the_body(ending):
    def stored(body):
        text = body.encode().replace(b"\n", ending)
        return message(1, f"Content-Length: {len(text)}", body="").replace(b"\n", ending) + text

    messages = [stored(PATCH), stored(""), stored(mbox_of(counted(message(2)), message(3)).decode())]
    assert bodies(b"".join(SEPARATOR[:-1] + ending + data + ending for data in messages)) == messages


def test_a_pasted_patch_stays_in_its_message_without_a_length_too():
    data = message(1, body=PATCH.replace(">From", "Not from"))
    assert bodies(mbox_of(data, message(2))) == [data, message(2)]


@pytest.mark.parametrize("length", [0, 3, 9, 100, 10**9])
def test_a_wrong_content_length_loses_nothing(length):
    messages = [message(n, f"Content-Length: {length}") for n in range(3)]
    assert bodies(mbox_of(*messages)) == messages


def test_no_blank_line_between_messages_or_newline_at_the_end():
    assert bodies(SEPARATOR + message(1) + SEPARATOR + message(2)[:-1]) == [message(1), message(2)[:-1]]


def test_quoting():
    data = mbox_of(message(1, body=">From a\n>>From b\n> From c\n"))
    assert bodies(data) == [message(1, body="From a\n>From b\n> From c\n")]
    assert bodies(data, mboxo=True) == [message(1, body="From a\n>>From b\n> From c\n")]


def test_crlf_and_a_byte_order_mark():
    data = codecs.BOM_UTF8 + (b"\n" + mbox_of(message(1, "Status: RO"), message(2))).replace(b"\n", b"\r\n")
    first, second = entries(data)
    assert first == mbox.Entry(
        message(1, "Status: RO").replace(b"\n", b"\r\n"), {"\\Seen"}, Date(ARRIVED), []
    )
    assert second.data == message(2).replace(b"\n", b"\r\n")


@pytest.mark.parametrize("chunk", range(1, 12))
def test_a_separator_at_any_place_in_a_chunk(chunk, monkeypatch):
    monkeypatch.setattr(mbox, "CHUNK", chunk)
    messages = [message(n) for n in range(15)]
    assert bodies(mbox_of(*messages, separator=b"From a@b\n")) == messages


@pytest.mark.parametrize(
    ("fields", "flags"),
    [
        (["Status: O"], set()),
        (["Status: REJECTED", "X-Status: DELIVERED"], set()),
        (["Status: RO", "X-Status: AFTD"], {"\\Seen", "\\Answered", "\\Flagged", "\\Draft", "\\Deleted"}),
        (["X-Keywords: work, to(do\n \\Recent"], {"work", "to_do", "_Recent"}),
        (["Status: RO", "X-Mozilla-Status: 1006"], {"\\Answered", "\\Flagged", "$Forwarded"}),
        (["X-Mozilla-Status: 0001", "X-Mozilla-Keys: $label1    "], {"\\Seen", "$label1"}),
        (["X-Mozilla-Status: 0000", "X-Mozilla-Status2: 00200000"], {"\\Deleted"}),
    ],
)
def test_flags(fields, flags):
    assert entries(mbox_of(message(1, *fields, body="Status: RO\n")))[0].flags == flags


def test_leftovers_of_mail_programs():
    internal = message("DON'T DELETE THIS MESSAGE -- FOLDER INTERNAL DATA", "X-IMAP: 1 2")
    assert entries(mbox_of(internal, message(1, "X-Mozilla-Status: 0009"))) == [None, None]


def test_a_message_that_is_empty_too_large_or_moved(monkeypatch):
    monkeypatch.setattr(mail, "MAX_MESSAGE", 200)
    file = io.BytesIO(mbox_of(b"", message("x" * 200), message(3)))
    empty, large, good = list(mbox.spans(file))
    with pytest.raises(Invalid, match="empty"):
        mbox.read(file, *empty)
    with pytest.raises(TooLarge):
        mbox.read(file, *large)
    assert mbox.read(file, *good).data == message(3)
    with pytest.raises(Invalid, match="close the program"):
        mbox.read(file, good[0] - 3, good[1])


def test_stale_marks_are_replaced():
    file = io.BytesIO()
    stale = message(1, "Status: RO", "X-Mozilla-Status: 0001", "X-Keywords: old", "To: bob")
    mbox.write(file, stale, frozenset(["\\Flagged"]), Date(ARRIVED))
    line = b"From hashpost-1 Tue Nov 14 22:15:00 2023\n"
    assert file.getvalue() == line + message(1, "To: bob", "X-Status: F") + b"\n"


def test_a_large_header_is_read_in_one_pass():
    data = b"X-Keywords: a" + b"\n a" * 400_000 + b"\nStatus: R\n" * 1 + b"Received: x\n" * 100_000
    assert Marks(data).flags() == {"a", "\\Seen"}


PIECES = [SEPARATOR, b"From ", b">", b"\n", b"\r\n", b"\r", b"To: bob", b" ", b"\xff\0"]
FLAGS = ["\\Seen", "\\Answered", "\\Flagged", "\\Draft", "\\Deleted", "work", "$Forwarded"]


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(
    st.lists(
        st.tuples(
            st.lists(st.sampled_from(PIECES)).map(lambda pieces: b"".join(pieces) + b"\n"),
            st.frozensets(st.sampled_from(FLAGS)),
            st.builds(Date, st.integers(0, 1 << 32)),
        ),
        max_size=4,
    )
)
def test_what_is_written_is_read_back(messages):
    file = io.BytesIO()
    for data, flags, date in messages:
        mbox.write(file, data, flags, date, ["work"])
    assert [(entry.data, entry.flags, entry.date) for entry in entries(file.getvalue())] == messages
