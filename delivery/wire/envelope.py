"""The envelope. `transport.sealing` writes one, and `incoming.opening` reads it.

    "HPE" | version (1) | length (2) | sealed box( signed (1) | length (2) | label | zeros ) | segment ...

The box is libsodium's in version 1, and HPKE with the hybrid key in version 2.
The label is signed, names both ends and holds the message's digest. The segments are the compressed message,
padded to a size class, under a key that serves this envelope alone.
"""

import os
from typing import Annotated, Literal

import msgspec
from nacl import bindings
from nacl.public import PublicKey, SealedBox

from delivery.wire import hybrid
from delivery.wire.addresses import Tag, tag
from delivery.wire.records import MAX_RECORD, HybridKey
from delivery.wire.statements import Statement
from storage.errors import Damaged
from storage.keys import PublicKeys
from storage.limits import MAX_MESSAGE

MAGIC, VERSION, HYBRID_VERSION = b"HPE", 1, 2
PURPOSE = "envelope 2"
SEGMENT = 256 << 10
MAC = 16
LABEL_STEP = 4096  # Hides whether a label is signed, and whether it holds a contact's lock.
# What is sent leaves room for the header fields that the recipient adds.
MAX_SENT = MAX_MESSAGE - (64 << 10)
MAX_ENVELOPE = MAX_MESSAGE + (MAX_MESSAGE >> 4)
MAX_RCPT = 254
MAX_REVOCATIONS = 16

Kind = Literal["mail", "failure", "notice"]
Count = Annotated[int, msgspec.Meta(ge=0, lt=1 << 35)]


class About(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a sender says of itself. The first release neither writes nor reads it."""

    written: Count  # By the sender's clock.
    notices: bool  # It reads envelopes of the kind `notice`, on every device.
    receipts: bool  # It sends receipts to this recipient.
    attempt: Count = 0  # How often this message has been sent before.
    hybrid: HybridKey | None = None


class Label(Statement, frozen=True, kw_only=True, omit_defaults=True):
    WHAT = "envelope"

    id: Tag
    recipient: str  # A fingerprint: one key may have addresses at several offices.
    size: Annotated[int, msgspec.Meta(ge=0, le=MAX_SENT)]
    packed: Annotated[int, msgspec.Meta(ge=0, le=MAX_ENVELOPE)]  # The compressed size, before padding.
    digest: bytes
    kind: Kind = "mail"
    sender: str = ""  # A hash address. Mail that came by LMTP has none, and no signature.
    record: Annotated[bytes, msgspec.Meta(max_length=MAX_RECORD)] = b""  # The sender's, for the reply.
    key: bytes = b""  # The key of the segments, unless `lock` holds it.
    lock: bytes = b""  # That key under the rotating keys of a pair of contacts.
    about: About | None = None
    rcpt: Annotated[str, msgspec.Meta(max_length=MAX_RCPT)] = ""  # The address that LMTP was given.
    # The sender's word that no copy had the classical seal. Whoever opens such a copy could seal it anew.
    post_quantum: bool = False
    # In word of a rekey: a `Successor`, or nothing but the revocation in `record`. The text is for the first
    # release.
    successor: bytes | None = None
    # From the key under which the message was submitted to the signer's, so that it is filed once.
    revocations: Annotated[tuple[bytes, ...], msgspec.Meta(max_length=MAX_REVOCATIONS)] = ()


class BadEnvelope(Damaged):
    """No later attempt can open it."""


def new_id() -> str:
    return os.urandom(20).hex()


def envelope_id(message_id: str, attempt: int = 0) -> str:
    """All that offices see of an id. They ignore one that they have seen, so each attempt has its own."""
    return tag("envelope id", message_id, *([str(attempt)] if attempt else []))


def new_key() -> bytes:
    return os.urandom(32)


def encrypt_segment(key: bytes, number: int, data: bytes) -> bytes:
    return bindings.crypto_aead_xchacha20poly1305_ietf_encrypt(data, None, number.to_bytes(24), key)


def decrypt_segment(key: bytes, number: int, data: bytes) -> bytes:
    return bindings.crypto_aead_xchacha20poly1305_ietf_decrypt(data, None, number.to_bytes(24), key)


def sealed_label(text: bytes, signed: bool, recipient: PublicKeys, hybrid_key: bytes | None = None) -> bytes:
    inner = bytes([signed]) + len(text).to_bytes(2) + text
    inner += bytes(-len(inner) % LABEL_STEP)
    if hybrid_key:
        version, box = HYBRID_VERSION, hybrid.encrypt(hybrid_key, PURPOSE, inner)
    else:
        version, box = VERSION, SealedBox(PublicKey(recipient.encryption)).encrypt(inner)
    return MAGIC + bytes([version]) + len(box).to_bytes(2) + box
