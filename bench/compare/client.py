"""An IMAP client that returns replies as values, so that a quoted string equals the same literal."""

import re
import socket

_TOKEN = re.compile(
    rb' *(?:(\()|(\))|"((?:[^"\\]|\\.)*)"|~?\{(\d+)\}\r\n|((?:[^ ()\[\r\n]|\[[^\]]*\])+)|\r\n)', re.DOTALL
)
_LITERAL_FOLLOWS = re.compile(rb"\{(\d+)\}\r\n\Z")


class Refused(Exception):
    pass


def parse(data):
    """Lists, bytes for strings, int for numbers, None for NIL and str for other atoms."""
    stack, at = [[]], 0
    while at < len(data):
        token = _TOKEN.match(data, at)
        opening, closing, quoted, size, atom = token.groups()
        at = token.end()
        if opening:
            stack.append([])
        elif closing:
            stack[-2].append(stack.pop())
        elif quoted is not None:
            stack[-1].append(re.sub(rb"\\(.)", rb"\1", quoted))
        elif size:
            stack[-1].append(data[at : at + int(size)])
            at += int(size)
        elif atom:
            stack[-1].append(int(atom) if atom.isdigit() else None if atom == b"NIL" else atom.decode())
    return stack[0]


def literal(data):
    return b"{%d+}\r\n%s" % (len(data), data)


class Client:
    def __init__(self, port, user, password):
        self._port = port
        self._opening = [b"LOGIN %s %s" % (literal(user.encode()), literal(password.encode()))]
        self._connect()

    def _connect(self):
        self._socket = socket.create_connection(("127.0.0.1", self._port), timeout=600)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._lines = self._socket.makefile("rb")
        self._lines.readline()
        for command in self._opening:
            self.ask(command)

    def examine(self, mailbox):
        self._opening[1:] = [b"EXAMINE " + mailbox]
        self.ask(self._opening[1])

    def close(self):
        self._lines.close()
        self._socket.close()

    def ask(self, command):
        """The untagged replies, each without its star."""
        self._socket.sendall(b"c %s\r\n" % command)
        replies = []
        while (reply := self._reply()).startswith(b"* "):
            if not reply.startswith((b"* OK", b"* NO")):
                replies.append(parse(reply[2:]))
        if (
            not reply and command not in self._opening
        ):  # Dovecot hangs up on some parts that it cannot decode.
            self.close()
            self._connect()
        if not reply.startswith(b"c OK"):
            raise Refused(reply.decode(errors="replace").strip() or "the connection closed")
        return replies

    def _reply(self):
        pieces = [self._lines.readline()]
        while size := _LITERAL_FOLLOWS.search(pieces[-1]):
            pieces += [self._lines.read(int(size[1])), self._lines.readline()]
        return b"".join(pieces)

    def fetch(self, numbers, items):
        """The items of each message, by its sequence number."""
        found = {}
        for number, kind, *rest in self.ask(f"FETCH {numbers} ({items})".encode()):
            if kind == "FETCH":
                found.setdefault(number, {}).update(zip(rest[0][::2], rest[0][1::2], strict=True))
        return found

    def listed(self, command):
        """What a SEARCH, SORT or THREAD command answers."""
        [found] = [reply[1:] for reply in self.ask(command) if reply[0] in ("SEARCH", "SORT", "THREAD")]
        return found
