"""From bytes to text: legacy charsets, encoded words (RFC 2047) and the folding that comparisons use."""

import binascii
import codecs
import re
import unicodedata
from encodings.aliases import aliases

from storage.mime import transfer
from storage.mime.headers import unfold

_WORD = re.compile(rb"=\?([^?\s]++)\?([BbQq])\?([^?]*+)\?=")
_CONTINUATION = re.compile(rb"\r?\n(?=[ \t])")
_PUNCTUATION = re.compile(r"[^a-z0-9]+")

# Mail that is labelled with the name on the left often uses the superset on the right.
_WIDER = {
    "latin_1": "cp1252", "iso8859_1": "cp1252", "iso8859_9": "cp1254", "tis_620": "cp874",
    "iso8859_11": "cp874", "gb2312": "gb18030", "gbk": "gb18030", "big5": "cp950", "euc_kr": "cp949",
    "shift_jis": "cp932", "iso2022_jp": "iso2022_jp_ext",
}  # fmt: skip
_NOT_CHARSETS = {"base64_codec", "bz2_codec", "hex_codec", "quopri_codec", "rot_13", "uu_codec", "zlib_codec"}
# A closed table: `codecs.lookup` would import, and remember for ever, any name that a sender makes up.
_CODECS = {
    label: _WIDER.get(codec, codec)
    for label, codec in {
        **{codec: codec for codec in (*aliases.values(), "koi8_u", "cp874")},
        **aliases,
        "windows_874": "cp874", "windows_31j": "cp932", "windows_949": "cp949", "x_sjis": "cp932",
        "x_gbk": "gbk", "x_euc_jp": "euc_jp", "x_mac_roman": "mac_roman", "iso_8859_8_i": "iso8859_8",
    }.items()
    if codec not in _NOT_CHARSETS and codec not in ("ascii", "utf_8", "mbcs", "tactis")
}  # fmt: skip
# These read ASCII bytes as something else.
_SHIFTING = ("iso2022", "utf_7", "utf_16", "utf_32", "hz")
_ESCAPED_AS_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}
_SURROGATE = re.compile("[\ud800-\udfff]")


class TextDecoder:
    """Decodes piece by piece. Unlabelled text is UTF-8 where it can be, and Windows-1252 elsewhere."""

    def __init__(self, charset: str) -> None:
        self._codec = _codec(charset)
        errors = "replace" if self._codec else "surrogateescape"
        self._decoder = codecs.getincrementaldecoder(self._codec or "utf_8")(errors)

    def feed(self, data: bytes, last: bool = False) -> str:
        try:
            text = self._decoder.decode(data, last)
        except (UnicodeError, RuntimeError):
            # Even with "replace": UTF-16 with no byte order mark, and some broken ISO 2022 escapes.
            wide = self._codec in ("utf_16", "utf_32")  # Then big-endian (RFC 2781 §4.3).
            self._codec = self._codec + "_be" if wide else "latin_1"
            self._decoder = codecs.getincrementaldecoder(self._codec)("replace")
            text = self._decoder.decode(data, last)
        if text.isascii() or not _SURROGATE.search(text):
            return text
        # Bytes that were not UTF-8, or half a surrogate pair, which UTF-7 can spell.
        return _SURROGATE.sub("\ufffd", text) if self._codec else text.translate(_ESCAPED_AS_WESTERN)


def _codec(charset: str) -> str:
    return _CODECS.get(_PUNCTUATION.sub("_", charset.lower()).strip("_"), "")


def is_plain(data: bytes, charset: str) -> bool:
    """Whether the bytes are ASCII and mean just that."""
    return data.isascii() and (
        charset in ("", "us-ascii", "iso-8859-1", "utf-8") or not _codec(charset).startswith(_SHIFTING)
    )


def decode(data: bytes, charset: str = "") -> str:
    return data.decode("ascii") if is_plain(data, charset) else TextDecoder(charset).feed(data, last=True)


def decode_words(value: bytes) -> str:
    """A field's value as text: unfolded, with its encoded words decoded."""
    value = unfold(value)
    if b"=?" not in value:
        return decode(value)
    runs: list[tuple[bytes, list[bytes]]] = []
    at = 0
    for word in _WORD.finditer(value):
        between = value[at : word.start()]
        if between.strip() or not at:  # Space between two words is not text (RFC 2047 §6.2).
            runs.append((b"", [between]))
        charset = word[1].partition(b"*")[0].lower()
        if word[2] in b"Bb":
            data = transfer.decode(word[3], "base64")
        else:
            data = binascii.a2b_qp(word[3], header=True)
        # Senders split a character over two words, so neighbours are decoded together.
        if runs[-1][0] == charset and not charset.startswith((b"utf-16", b"utf-7")):
            runs[-1][1].append(data)
        else:
            runs.append((charset, [data]))
        at = word.end()
    runs.append((b"", [value[at:]]))
    return "".join([decode(b"".join(pieces), charset.decode("latin-1")) for charset, pieces in runs])


def decode_header(header: bytes) -> str:
    """A whole header as text, with each field on one line."""
    return "\n".join([decode_words(line) for line in _CONTINUATION.sub(b"", header).split(b"\n")])


def fold(text: str) -> str:
    """The form in which text is compared: i;unicode-casemap (RFC 5051), with full case folding."""
    if not text.isascii():
        # A character at a time would be slow, and whole texts are quadratic in a run of combining marks.
        pieces = [text[at : at + 512] for at in range(0, len(text), 512)]
        text = "".join([unicodedata.normalize("NFKD", piece).casefold() for piece in pieces])
    return text.upper().replace("\0", "\ufffd")
