"""A thin IMAP client: it reads a reply whole, and looks inside only after the clock stops."""

import re
import secrets
import socket
import time

_LITERAL = re.compile(rb"\{(\d+)\}\r\n")


class Client:
    def __init__(self, port, user, password):
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.recv(4096)
        self._tag = secrets.token_hex(8).encode()
        self.login_seconds = self.timed(f'LOGIN {user} "{password}"')[0]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()

    def timed(self, command):
        """Seconds until the tagged OK, and the reply."""
        line = b"%s %s\r\n" % (self._tag, command.encode() if isinstance(command, str) else command)
        pieces, tail = [], b""
        began = time.perf_counter()
        self._socket.sendall(line)
        while True:
            piece = self._socket.recv(1 << 18)
            if not piece:
                raise ConnectionError(f"the server hung up after {tail[-200:]!r}")
            pieces.append(piece)
            # The last line may be long, as with COPYUID, so the tag is sought in all of each piece.
            tail = (tail if self._tag in tail else tail[-32:]) + piece
            if tail.endswith(b"\r\n") and (at := tail.rfind(self._tag)) >= 0:
                break
        seconds = time.perf_counter() - began
        if not tail.startswith(b" OK", at + len(self._tag)):
            raise RuntimeError(tail[at : at + 200].decode(errors="replace"))
        return seconds, b"".join(pieces)

    def run(self, command):
        return self.timed(command)[1]

    def append(self, mailbox, *messages):
        """Seconds for one APPEND, with as many messages as are given."""
        literals = b"".join(b" {%d+}\r\n%s" % (len(message), message) for message in messages)
        return self.timed(b"APPEND " + mailbox.encode() + literals)[0]

    def load(self, mailbox, messages):
        for at in range(0, len(messages), 500):
            self.append(mailbox, *messages[at : at + 500])


def literals(reply):
    at = 0
    while found := _LITERAL.search(reply, at):
        at = found.end() + int(found[1])
        yield reply[found.end() : at]
