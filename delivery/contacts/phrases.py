"""Check phrases, which two people compare by voice."""

import hashlib

WORDS = """
    acorn anchor apple badger bamboo basket beacon bridge button camel candle carpet cherry circus
    cobweb comet dolphin dragon eagle engine falcon feather fiddle forest garden ginger glacier hammer
    harbour helmet island jacket jungle kettle ladder lemon lizard magnet meadow mirror needle olive
    orchid otter panda pepper pillow planet puzzle rabbit ribbon rocket saddle spider tiger tomato
    trumpet tunnel velvet violin walnut window yogurt zebra
""".split()  # noqa: SIM905
KEY_WORDS = 14  # 84 bits. A thief may try keys for as long as they like, unlike in an invitation.


def spelled(digest: bytes) -> str:
    return " ".join(WORDS[byte % len(WORDS)] for byte in digest)


def of_key(identity: bytes) -> str:
    return spelled(hashlib.blake2b(identity, digest_size=32, person=b"hashpost rekey 1").digest()[:KEY_WORDS])
