"""An IMAP client for transcripts. Responses are text, with each byte as one character and literals inline."""

import re
import socket

from tests.daemon import DEADLINE

_LITERAL = re.compile(rb"\{(\d+)\}\r\n\Z")


def literal(data, prefix=""):
    text = data.decode("latin-1") if isinstance(data, bytes) else data
    return f"{prefix}{{{len(text)}+}}\r\n{text}"


def utf8(text):
    return text.encode().decode("latin-1")


def mail(subject, body="Text.", **fields):
    head = "".join(f"{name.replace('_', '-')}: {value}\r\n" for name, value in fields.items())
    return f"{head}Subject: {subject}\r\n\r\n{body}\r\n"


class Client:
    def __init__(self, port):
        self.attach(socket.create_connection(("127.0.0.1", port), timeout=DEADLINE))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.greeting = self.read()
        self.status = None  # Of the last command, without its tag.

    def attach(self, connection):
        self.socket, self._file = connection, connection.makefile("rb")

    def close(self):
        self._file.close()
        self.socket.close()

    def send(self, text):
        self.socket.sendall(text.encode("latin-1") + b"\r\n")

    def read(self):
        """One response, or None at the end of the connection."""
        try:
            whole = line = self._file.readline()
            while found := _LITERAL.search(line):
                whole += self._file.read(int(found[1]))
                whole += (line := self._file.readline())
        except ConnectionResetError:
            return None
        return whole[:-2].decode("latin-1") if whole else None

    def until(self, tag="t"):
        responses = []
        while not (response := self.read() or "").startswith(f"{tag} "):
            assert response, f"the connection ended after {responses}"
            responses.append(response.removeprefix("* "))
        self.status = response[len(tag) + 1 :]
        return responses

    def run(self, command, expected):
        self.send(f"t {command}")
        responses = self.until()
        assert self.status.startswith(expected), self.status
        return responses

    def ok(self, command, code=""):
        return self.run(command, f"OK [{code}" if code else "OK")

    def no(self, command, code):
        return self.run(command, f"NO [{code}")

    def bad(self, command):
        return self.run(command, "BAD")

    def append(self, mailbox, *messages, flags=""):
        return self.ok(f"APPEND {mailbox}" + "".join(f" ({flags}) {literal(one)}" for one in messages))

    def number(self, mailbox, item):
        (response,) = [r for r in self.ok(f"STATUS {mailbox} ({item})") if r.startswith("STATUS")]
        return int(response.split()[-1][:-1])

    def search(self, keys):
        (response,) = self.ok(f"SEARCH {keys}")
        return [int(number) for number in response.split()[1:]]
