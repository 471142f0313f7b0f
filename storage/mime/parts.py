"""The offset tree of a message, as it is stored."""

from collections.abc import Iterator

import msgspec


class Part(msgspec.Struct, array_like=True):
    """The header is bytes `start` to `body` of the whole message, and the content is `body` to `end`."""

    start: int
    body: int
    end: int
    type: str = "text/plain"  # This and the next two are in lower case.
    encoding: str = "7bit"
    charset: str = ""
    attached: bool = False
    children: list["Part"] = []  # The parts of a multipart, or the one message inside a message/rfc822.

    @property
    def is_multipart(self) -> bool:
        return self.type.startswith("multipart/")

    @property
    def is_message(self) -> bool:
        return self.type == "message/rfc822"

    def walk(self) -> Iterator["Part"]:
        """This part and all inside it, in the order of their bytes."""
        waiting = [self]
        while waiting:
            part = waiting.pop()
            yield part
            waiting += reversed(part.children)


encode_parts = msgspec.msgpack.Encoder().encode
decode_parts = msgspec.msgpack.Decoder(Part).decode
