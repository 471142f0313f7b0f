"""The keys whose mail an account drops."""

import msgspec

from delivery.state.table import Table
from storage.account import Reader, Writer
from storage.errors import Invalid


class Block(msgspec.Struct, frozen=True):
    fingerprint: str
    known_as: str  # What the user typed.
    since: int


BLOCKS: Table[Block] = Table("blocked", Block, "the list of blocked keys")


def is_blocked(reader: Reader, fingerprint: str) -> bool:
    return BLOCKS.get(reader, fingerprint) is not None


def listed(reader: Reader) -> list[Block]:
    return sorted(BLOCKS.all(reader).values(), key=lambda block: (block.since, block.fingerprint))


def add(writer: Writer, block: Block) -> Block:
    """One that is there already stays as it is."""
    block = BLOCKS.get(writer, block.fingerprint) or block
    BLOCKS.put(writer, block.fingerprint, block)
    return block


def typed_as(reader: Reader, text: str) -> str | None:
    """The key that was blocked in just these words. A name may have gone, or passed to another key, since."""
    found = [block.fingerprint for block in listed(reader) if block.known_as == text]
    return found[0] if len(found) == 1 else None


def remove(writer: Writer, fingerprint: str) -> Block:
    if (block := BLOCKS.get(writer, fingerprint)) is None:
        raise Invalid(f"the key {fingerprint} is not blocked; see `hashpost contact blocked`")
    BLOCKS.put(writer, fingerprint, None)
    return block
