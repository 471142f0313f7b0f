"""The vectors in the manual. The plain functions here follow its words, and share no code with Hashpost."""

import base64
import hashlib
import io
import re

import msgspec
import pytest
import zstandard
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric import mlkem, x25519
from nacl import bindings
from nacl.public import PrivateKey, SealedBox
from nacl.signing import VerifyKey

from delivery.contacts import phrases
from delivery.incoming.opening import contents, read_label
from delivery.wire.addresses import box_of
from delivery.wire.envelope import envelope_id
from delivery.wire.records import MAX_RECORD, HybridKey, KeyRecord, hybrid_seed
from storage.keys import Keys
from tests.daemon import ROOT

PAGE = (ROOT / "docs/internals/vectors.md").read_text()
TEXT = dict(re.findall(r"^\| `([a-z ]+)` \| `([\w ]+)` \|$", PAGE, re.MULTILINE))
BLOCKS = {name: base64.b64decode(text) for name, text in re.findall(r"```base64 (.+)\n([^`]+)```", PAGE)}


def value(name):
    return bytes.fromhex(TEXT[name])


def keys_of(name):
    return Keys(*(value(f"{name} {part}") for part in ("master", "identity seed", "encryption secret")))


def tag(purpose, part):
    return hashlib.blake2b(f"hashpost {purpose} 1\0{part}".encode(), digest_size=20).hexdigest()


def statement(purpose, data, signer):
    assert data[:33] == b"\1" + value(f"{signer} identity key")
    VerifyKey(data[1:33]).verify(f"hashpost {purpose} 1\0".encode() + data[97:], data[33:97])
    return msgspec.msgpack.decode(data[97:])


def halves():
    expanded = hashlib.shake_256(value("bob hybrid seed")).digest(96)
    return (
        mlkem.MLKEM768PrivateKey.from_seed_bytes(expanded[:64]),
        x25519.X25519PrivateKey.from_private_bytes(expanded[64:]),
    )


@pytest.mark.parametrize("name", ["alice", "bob"])
def test_addresses(name):
    public, fingerprint = keys_of(name).public, TEXT[f"{name} fingerprint"]
    assert (public.identity, public.encryption) == (
        value(f"{name} identity key"),
        value(f"{name} encryption key"),
    )
    digest = hashlib.blake2b(public.identity, digest_size=32, person=b"hashpost addr 1").digest()
    assert fingerprint == public.fingerprint == base64.b32encode(digest)[:26].decode().lower()
    assert TEXT[f"{name} box"] == box_of(fingerprint) == tag("drop box", fingerprint)


def test_records():
    bob, encryption = keys_of("bob"), value("bob encryption key")
    seed = hashlib.blake2b(b"hybrid key", key=bob.master, digest_size=32, person=b"hashpost key 1").digest()
    assert value("bob hybrid seed") == hybrid_seed(bob) == seed
    key = b"".join(half.public_key().public_bytes_raw() for half in halves())
    digest = hashlib.blake2b(key, digest_size=32, person=b"hashpost hybrid1").digest()
    assert value("bob hybrid hash") == digest
    classical, hybrid = BLOCKS["classical record"], BLOCKS["hybrid record"]
    assert (KeyRecord.of(bob).signed, HybridKey.of(bob)) == (classical, HybridKey(hybrid, key))
    assert statement("key record", classical, "bob") == {"encryption": encryption, "serial": 1}
    assert statement("key record", hybrid, "bob") == {"encryption": encryption, "serial": 2, "hybrid": digest}
    assert len(hybrid) <= MAX_RECORD


def test_a_revocation_and_its_check_phrase():
    bob, signed = keys_of("bob").public, BLOCKS["revocation"]
    assert KeyRecord.revocation(keys_of("alice"), bob).signed == signed
    fields = {"encryption": bob.encryption, "serial": 2**64 - 1, "successor": TEXT["bob box"]}
    assert statement("key record", signed, "alice") == fields
    assert phrases.of_key(bob.identity) == TEXT["bob check phrase"]


@pytest.mark.parametrize(("name", "version"), [("classical envelope", 1), ("hybrid envelope", 2)])
def test_envelopes(name, version):
    data, sender = BLOCKS[name], f"{TEXT['alice fingerprint']}@example.org"
    label, proof = read_label(file := io.BytesIO(data), keys_of("bob"))
    assert (label.id, str(proof.address), proof.post_quantum) == (TEXT["message id"], sender, version == 2)
    assert b"".join(contents(file, label, label.key)) == value("message")
    assert TEXT["envelope id"] == envelope_id(label.id) == tag("envelope id", label.id)

    assert data[:4] == b"HPE" + bytes([version])
    end = 6 + int.from_bytes(data[4:6])
    if version == 1:
        inner = SealedBox(PrivateKey(value("bob encryption secret"))).decrypt(data[6:end])
    else:
        suite = hpke.Suite(hpke.KEM.MLKEM768_X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)
        inner = suite.decrypt(data[6:end], hpke.MLKEM768X25519PrivateKey(*halves()), b"hashpost envelope 2")
    fields = statement("envelope", inner[3 : 3 + int.from_bytes(inner[1:3])], "alice")
    assert (inner[0], fields["sender"], fields["recipient"]) == (1, sender, TEXT["bob fingerprint"])
    padded = bindings.crypto_aead_xchacha20poly1305_ietf_decrypt(data[end:], None, bytes(24), fields["key"])
    message = zstandard.decompress(padded[: fields["packed"]], fields["size"])
    assert (message, fields["digest"]) == (value("message"), hashlib.sha256(message).digest())
