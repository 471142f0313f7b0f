"""One pass over a message that gives its offset tree, BODY and BODYSTRUCTURE (RFC 9051 §7.5.2)."""

import re

from storage.mime import envelope, parameters
from storage.mime.boundaries import Boundaries, Boundary
from storage.mime.envelope import Fields, field_string, string
from storage.mime.headers import FieldReader, header_end
from storage.mime.parameters import Parameters
from storage.mime.parts import Part

# Mail is never refused for its shape. Past one of these limits the rest is described as one opaque part.
MAX_DEPTH = 100
MAX_PARTS = 10_000
MAX_DESCRIBED = 8 << 20  # Bytes of headers read and of envelopes written.

_CONTENT = b"type transfer-encoding id description md5 disposition language location".split()
_read_fields = FieldReader(
    [*envelope.FIELDS, b"references", b"mime-version", *(b"content-" + name for name in _CONTENT)]
)
_DEFAULT = b'("text" "plain" ("charset" "us-ascii") NIL NIL "7bit"'
_PLAIN = re.compile(re.escape(_DEFAULT) + rb" \d+ \d+ NIL NIL NIL NIL\)", re.IGNORECASE)
_CR = ord("\r")


class Scanner:
    def __init__(self, data: bytes | bytearray) -> None:
        self._data = data
        self._boundaries = Boundaries(data)
        self._parts = 0
        self._signed = False
        self._described = 0
        self._body: list[bytes] = []
        self._extended: list[bytes] = []
        self.root, self.header, self.fields = self._read_header(0)
        self._read_content(self.root, self.fields, depth=1, in_digest=False, is_message=True)
        self.body = b"".join(self._body)
        self.bodystructure = b"".join(self._extended)
        if _PLAIN.fullmatch(self.bodystructure):  # Dovecot spells the default structure in one way.
            self.body = self.body.lower().replace(b"nil", b"NIL")
            self.bodystructure = self.bodystructure.lower().replace(b"nil", b"NIL")

    def _write(self, text: bytes) -> None:
        self._body.append(text)
        self._extended.append(text)

    def _close(self, extension: bytes) -> None:
        self._body.append(b")")
        self._extended.append(b" %s)" % extension)

    def _is_full(self) -> bool:
        return self._parts >= MAX_PARTS or self._described >= MAX_DESCRIBED

    def _content_end(self, start: int) -> int:
        """The line break before a delimiter belongs to the delimiter."""
        end, owner = self._boundaries.next(start)
        if owner is not None and self._data[end - 1] == _CR:
            end -= 1
        return max(start, end)

    def _read_header(self, start: int) -> tuple[Part, bytes, Fields]:
        body = header_end(self._data, start, self._content_end(start))
        header = bytes(self._data[start:body])
        self._parts += 1
        self._described += len(header)
        return Part(start, body, body), header, _read_fields(header)

    def _read_content(
        self, part: Part, fields: Fields, depth: int, in_digest: bool, is_message: bool
    ) -> None:
        declared = fields.get(b"content-type")
        named = fields.get(b"content-transfer-encoding")
        encoding = (named and parameters.transfer_encoding(named[0])) or b"7bit"
        part.encoding = encoding.lower().decode("latin-1")
        if is_message and not declared and b"mime-version" not in fields:
            # Not MIME, so it has the default structure (RFC 2045 §4). Clients decode it all the same.
            fields, encoding = {}, b"7bit"
        default = (b"message", b"rfc822") if in_digest and not declared else (b"text", b"plain")
        kind, subtype, params = (declared and parameters.content_type(declared[0])) or (*default, [])
        part.type = (b"%s/%s" % (kind, subtype)).lower().decode("latin-1")
        if (part.is_multipart or part.is_message) and (depth >= MAX_DEPTH or self._is_full()):
            kind, subtype, part.type = b"application", b"octet-stream", "application/octet-stream"
        placement = self._placement(part, fields)

        if part.is_multipart:
            self._write(b"(")
            self._read_children(part, parameters.lookup(params, b"boundary"), depth)
            self._write(b" " + string(subtype))
            self._close(b"%s %s" % (_parameter_list(params), placement))
            return

        is_text = part.type.startswith("text/")
        charset = parameters.lookup(params, b"charset")
        if charset is not None:
            part.charset = charset[:64].lower().decode("latin-1")
        elif is_text:
            params = [*params, (b"charset", b"us-ascii")]
        media = b"%s %s %s" % (string(kind), string(subtype), _parameter_list(params))
        content_id = field_string(fields.get(b"content-id"))
        description = field_string(fields.get(b"content-description"))
        self._write(b"(%s %s %s %s " % (media, content_id, description, string(encoding)))
        if part.is_message:
            self._read_enclosed(part, depth)
        else:
            part.end = self._content_end(part.body)
            self._write(b"%d" % (part.end - part.body))
        if is_text or part.is_message:
            self._write(b" %d" % self._data.count(b"\n", part.body, part.end))
        self._close(b"%s %s" % (field_string(fields.get(b"content-md5")), placement))

    def _placement(self, part: Part, fields: Fields) -> bytes:
        """The extension data that every part ends with: disposition, language and location."""
        disposition = language = b"NIL"
        if (values := fields.get(b"content-disposition")) and (found := parameters.disposition(values[0])):
            part.attached = found[0].lower() == b"attachment"
            disposition = b"(%s %s)" % (string(found[0]), _parameter_list(found[1]))
        if (values := fields.get(b"content-language")) and (tags := parameters.languages(values[0])):
            language = b"(%s)" % b" ".join(map(string, tags))
        return b"%s %s %s" % (disposition, language, field_string(fields.get(b"content-location")))

    def _read_enclosed(self, part: Part, depth: int) -> None:
        size_at = len(self._body)
        self._write(b"")  # The size comes first and is known last.
        child, _, fields = self._read_header(part.body)
        written = envelope.envelope(fields, envelope.address_lists(fields))
        self._described += len(written)
        self._write(b" %s " % written)
        self._read_content(child, fields, depth + 1, in_digest=False, is_message=True)
        part.children, part.end = [child], child.end
        self._body[size_at] = self._extended[size_at] = b"%d" % (part.end - part.body)

    def _read_children(self, part: Part, boundary: bytes | None, depth: int) -> None:
        at = part.body
        self._signed |= part.type == "multipart/signed"
        if boundary is not None:
            mine = Boundary(b"\n--" + boundary)
            self._boundaries.open.append(mine)
            while not self._is_full():
                found, owner = self._boundaries.next(at)
                if owner is not mine:
                    break
                if not part.children:  # Until now this line may have looked like an outer delimiter.
                    part.body = max(part.body, header_end(self._data, part.start, found + 1))
                after = found + len(mine.marker)
                line_end = self._data.find(b"\n", after) + 1
                if self._data.startswith(b"--", after) or not line_end:
                    # Like Dovecot, count the closing line's break even if an outer delimiter needs it too.
                    # Under a signature only RFC 2046's exact bytes will do.
                    at = after if self._signed or not line_end else line_end
                    break
                child, _, fields = self._read_header(line_end)
                self._read_content(
                    child, fields, depth + 1, part.type == "multipart/digest", is_message=False
                )
                part.children.append(child)
                at = child.end
            self._boundaries.open.pop()
        part.end = self._content_end(at)
        if not part.children:  # IMAP's grammar has no empty multipart.
            part.children.append(Part(part.end, part.end, part.end))
            self._write(_DEFAULT + b" 0 0")
            self._close(b"NIL NIL NIL NIL")


def _parameter_list(params: Parameters) -> bytes:
    if not params:
        return b"NIL"
    return b"(%s)" % b" ".join([b"%s %s" % (string(name), string(value)) for name, value in params])
