"""A strict reader of `envelope` and `body` as RFC 3501 §9 has them. It shares no code with the writer."""

import re

_QUOTED = re.compile(rb'"((?:[\x01-\x09\x0b\x0c\x0e-\x21\x23-\x5b\x5d-\x7f]|\\["\\])*+)"')
_LITERAL = re.compile(rb"\{(\d+)\}\r\n")
_NUMBER = re.compile(rb"\d+")


class Grammar:
    def __init__(self, data):
        self.data, self.at = data, 0

    def take(self, text):
        found = self.data.startswith(text, self.at)
        self.at += len(text) * found
        return found

    def need(self, text):
        assert self.take(text), (text, self.data[max(0, self.at - 40) : self.at + 40])

    def match(self, pattern):
        found = pattern.match(self.data, self.at)
        assert found, self.data[max(0, self.at - 40) : self.at + 40]
        self.at = found.end()
        return found

    def spaced(self, *rules):
        values = []
        for rule in rules:
            self.need(b" ")
            values.append(rule())
        return values

    def sequence(self, first, *rules):
        self.need(b"(")
        values = [first(), *self.spaced(*rules)]
        self.need(b")")
        return values

    def repeated(self, rule, separator):
        if self.take(b"NIL"):
            return None
        self.need(b"(")
        values = [rule()]
        while not self.take(b")"):
            self.need(separator)
            values.append(rule())
        return values

    def number(self):
        return int(self.match(_NUMBER)[0])

    def string(self):
        if self.data.startswith(b'"', self.at):
            return re.sub(rb"\\(.)", rb"\1", self.match(_QUOTED)[1])
        size = int(self.match(_LITERAL)[1])
        value = self.data[self.at : self.at + size]
        assert len(value) == size and b"\0" not in value
        self.at += size
        return value

    def nstring(self):
        return None if self.take(b"NIL") else self.string()

    def addresses(self):
        found = self.repeated(lambda: self.sequence(*[self.nstring] * 4), b"")
        in_group = False
        for _, _, mailbox, host in found or []:
            if host is None:
                assert in_group == (mailbox is None)
                in_group = not in_group
            else:
                assert mailbox is not None
        assert not in_group
        return found

    def envelope(self):
        return self.sequence(*[self.nstring] * 2, *[self.addresses] * 6, *[self.nstring] * 2)

    def parameters(self):
        return self.repeated(lambda: (self.string(), *self.spaced(self.string)), b" ")

    def disposition(self):
        return None if self.take(b"NIL") else self.sequence(self.string, self.parameters)

    def body(self, extended):
        """Returns (size, lines, children). The first two are None where the grammar has none."""
        self.need(b"(")
        size, lines, children = None, None, []
        if self.data.startswith(b"(", self.at):
            while self.data.startswith(b"(", self.at):
                children.append(self.body(extended))
            self.spaced(self.string, *[self.parameters] * extended)
        else:
            kind, subtype = self.string().lower(), self.spaced(self.string)[0].lower()
            size = self.spaced(self.parameters, self.nstring, self.nstring, self.string, self.number)[-1]
            if (kind, subtype) == (b"message", b"rfc822"):
                _, child, lines = self.spaced(self.envelope, lambda: self.body(extended), self.number)
                children = [child]
            elif kind == b"text":
                [lines] = self.spaced(self.number)
            self.spaced(*[self.nstring] * extended)
        if extended:
            self.spaced(self.disposition, lambda: self.repeated(self.string, b" "), self.nstring)
        self.need(b")")
        return size, lines, children


def read_envelope(data):
    grammar = Grammar(data)
    found = grammar.envelope()
    assert grammar.at == len(data)
    return found


def read_body(data, extended):
    grammar = Grammar(data)
    found = grammar.body(extended)
    assert grammar.at == len(data)
    return found
