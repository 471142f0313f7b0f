"""The SpamAssassin corpus as a client would send it, and any number of different messages made from it."""

import hashlib
import re

RARE_WORD = "quokkafjord"
_RARE_EVERY = 10_000
_IDS = re.compile(rb"^((?:message-id|in-reply-to|references):[ \t]*<)", re.IGNORECASE | re.MULTILINE)
_SUBJECT = re.compile(rb"^(subject:[^\r\n]*)", re.IGNORECASE | re.MULTILINE)
_ENCODED = re.compile(rb"multipart/|base64", re.IGNORECASE)


def corpus(folder):
    messages = []
    for path in sorted(folder.rglob("*.txt")):
        data = re.sub(rb"\AFrom [^\n]*\n", b"", path.read_bytes())
        messages.append(re.sub(rb"\r*\n", b"\r\n", data).replace(b"\0", b" "))
    return messages


def grown(messages, count):
    """Each copy gets its own ids and subject, and a line of words that no other message has."""
    result, rare_due = [], False
    for number in range(count):
        header, blank, body = messages[number % len(messages)].partition(b"\r\n\r\n")
        rare_due |= number % _RARE_EVERY == 1000
        if copy := number // len(messages):
            header = _SUBJECT.sub(rb"\1 (%d)" % copy, _IDS.sub(rb"\g<1>%d." % copy, header))
            body += b"\r\n" + hashlib.blake2b(b"%d" % number, digest_size=24).hexdigest().encode() + b"\r\n"
        if rare_due and not _ENCODED.search(header):
            body, rare_due = body + RARE_WORD.encode() + b"\r\n", False
        result.append(header + blank + body)
    return result
