"""The SpamAssassin corpus as a client would send it, and any number of different messages made from it."""

import base64
import hashlib
import math
import random
import re

RARE_WORD = "quokkafjord"
_RARE_EVERY = 10_000
_SEED = 22  # Its attachments have the intended median and total.
_IDS = re.compile(rb"^((?:message-id|in-reply-to|references):[ \t]*<)", re.IGNORECASE | re.MULTILINE)
_SUBJECT = re.compile(rb"^(subject:[^\r\n]*)", re.IGNORECASE | re.MULTILINE)
_CONTENT = re.compile(rb"^content-[^\r\n]*\r\n(?:[ \t][^\r\n]*\r\n)*", re.IGNORECASE | re.MULTILINE)
_MIME = re.compile(rb"^mime-version:[^\r\n]*\r\n", re.IGNORECASE | re.MULTILINE)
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


def real(messages):
    """Every second message of the corpus, and every tenth of those with an attachment of random bytes."""
    sizes, noise = random.Random(_SEED), random.Random(0)
    result = grown(messages, len(messages))[::2]
    for at in range(5, len(result), 10):
        size = min(int(sizes.lognormvariate(math.log(300_000), 1.4)), 15_000_000)
        result[at] = _with_attachment(result[at], noise.randbytes(size))
    return result


def _with_attachment(message, attachment):
    header, _, body = message.partition(b"\r\n\r\n")
    header += b"\r\n"
    return b"".join(
        [
            _MIME.sub(b"", _CONTENT.sub(b"", header)),
            b'MIME-Version: 1.0\r\nContent-Type: multipart/mixed; boundary="=_attached"\r\n\r\n',
            b"--=_attached\r\n%s\r\n%s\r\n" % (b"".join(_CONTENT.findall(header)), body),
            b"--=_attached\r\nContent-Type: application/octet-stream\r\n",
            b"Content-Disposition: attachment; filename=data.bin\r\n",
            b"Content-Transfer-Encoding: base64\r\n\r\n",
            base64.encodebytes(attachment).replace(b"\n", b"\r\n"),
            b"--=_attached--\r\n",
        ]
    )
