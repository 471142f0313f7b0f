"""Large messages through a real socket: a client that reads slowly, and files that go bad under it."""

import re
import socket

from tests.daemon import PASSWORD, Daemon, append
from tests.storage.test_bodyfiles import large
from tests.storage.test_hostile_store import flip


def test_pipelined_fetches_come_whole_and_in_order_whatever_happens_to_the_files(tmp_path):
    mail = [large(f"number {at}", size) for at, size in enumerate([9_000_000, 10, 150_000, 2_000_000])]
    windows = {"": slice(None), "<262100.300000>": slice(262100, 562100), "<1.5>": slice(1, 6)}
    with Daemon(tmp_path) as daemon:
        daemon.create("alice")
        with daemon.imap("alice") as imap:
            for message in mail:
                append(imap, "INBOX", message)
        daemon.run("sync", "alice", password=PASSWORD)
        (folder,) = daemon.data_dir.glob("accounts/*/bodies")
        commands, expected = [f'a LOGIN alice "{PASSWORD}"', "b EXAMINE INBOX"], b""
        for window, cut in windows.items():
            for numbers in ([1], [2], [3], [4], [1, 2, 3, 4]):
                commands.append(f"c FETCH {','.join(map(str, numbers))} BODY.PEEK[]{window}")
                label = b"BODY[]" + (b"<%d>" % cut.start if window else b"")
                for number in numbers:
                    data = mail[number - 1][cut]
                    expected += b"* %d FETCH (%s {%d}\r\n%s)\r\n" % (number, label, len(data), data)
                expected += b"c OK FETCH completed\r\n"

        def fetched():
            with socket.socket() as client:
                client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16 << 10)
                client.connect(("127.0.0.1", daemon.imap_port))
                client.sendall("\r\n".join([*commands, "d LOGOUT", ""]).encode())
                with client.makefile("rb") as replies:
                    text = replies.read()
            text = text[text.index(b"* 1 FETCH") : text.rindex(b"* BYE")]
            return re.sub(rb"\* OK \[ALERT\][^\r]*\r\n", b"", text)

        assert fetched() == expected
        smallest, _, largest = sorted(folder.iterdir(), key=lambda path: path.stat().st_size)
        largest.write_bytes(flip(largest.read_bytes(), 5_000_000))
        assert fetched() == expected
        smallest.unlink()
        assert fetched() == expected


def test_a_message_that_was_read_ahead_is_not_served_after_its_expunge(tmp_path):
    mail = [large(f"number {at}", 10) for at in range(5)]
    with Daemon(tmp_path) as daemon:
        daemon.create("alice")
        with daemon.imap("alice") as imap, daemon.imap("alice") as other:
            for message in mail:
                append(imap, "INBOX", message)
            imap.select(), other.select()

            def body(number):
                (first, *_) = imap.fetch(str(number), "BODY.PEEK[]")[1]
                return first and first[1]

            assert [body(1), body(2), body(3)] == mail[:3]
            other.store("4", "+FLAGS", "\\Deleted"), other.expunge()
            assert [body(4), body(5)] == [None, mail[4]]
