"""Imported mail is served with CRLF, and exported as it came."""

import re

import pytest_twisted
from hypothesis import given, settings
from hypothesis import strategies as st

from hashpost.transfer import endings
from hashpost.transfer.exporting import export_mail
from hashpost.transfer.target import Target
from tests.hashpost.transfer.samples import found, ignore, lay_out, message, put
from tests.hashpost.transfer.test_moving import bring


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.lists(st.sampled_from([b"\n", b"\r", b"\r\n", b"a", b"\0", b"\1"])).map(b"".join))
def test_any_line_ends_come_back(data):
    stored, note = endings.with_crlf(data)
    assert stored == re.sub(rb"(?<!\r)\n", b"\r\n", data)
    assert endings.as_it_came(stored, note) == data


def test_a_binary_part_has_no_line_ends():
    part = "--b\nContent-Type: image/png\nContent-Transfer-Encoding: binary\n\nPNG\r\n\x1a\n\0\n--b--\n"
    data = message(1, "Content-Type: multipart/mixed; boundary=b", body=part)
    stored, note = endings.with_crlf(data)
    assert stored.endswith(b"binary\r\n\r\nPNG\r\n\x1a\n\0\r\n--b--\r\n")
    assert endings.as_it_came(stored, note) == data


@pytest_twisted.ensureDeferred
async def test_each_copy_keeps_its_own_line_ends_through_a_move(account, tmp_path):
    lf, crlf = message(1), message(1).replace(b"\n", b"\r\n")
    forms = [lf, crlf, crlf[:-2] + b"\n"]
    source = lay_out(tmp_path / "in", {f"cur/{n}:2,": data for n, data in enumerate(forms)})
    await put(account, "Drafts", lf)
    assert [(await bring(account, source)).imported for _ in range(2)] == [3, 0]
    inbox, trash = account.mailbox("INBOX").id, account.mailbox("Trash").id
    await account.write(lambda writer: writer.move(inbox, [1, 2, 3], trash))
    assert account.peek(lambda r: [r.content(row.message) for row in r.rows(trash)]) == [crlf] * 3

    await export_mail(account, Target(tmp_path / "out", "maildir"), ignore, ignore)
    assert [data for _, data, _, _ in found(tmp_path / "out")[0]] == [lf, *forms]
