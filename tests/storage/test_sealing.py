import os

import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from storage import padding, sealing
from storage.errors import Damaged

SEALER = sealing.Sealer(b"k" * 32)


@settings(derandomize=True, database=None)
@given(st.integers(0, 1 << 30))
def test_a_size_class_costs_little_and_is_its_own_class(size):
    rounded = padding.size_class(size)
    assert size <= rounded <= max(256, size * 1.12)
    assert padding.size_class(rounded) == rounded


def test_near_sizes_look_alike():
    assert len({len(SEALER.seal("n", os.urandom(size))) for size in range(10000, 10200)}) == 1


def test_an_object_opens_only_under_its_name_and_key():
    sealed = SEALER.seal("blob/a", b"text")
    assert SEALER.open("blob/a", sealed, bytes) == b"text"
    for sealer, name in ((SEALER, "blob/b"), (sealing.Sealer(b"x" * 32), "blob/a")):
        with pytest.raises(Damaged):
            sealer.open(name, sealed, bytes)


def test_decompression_is_bounded():
    with pytest.raises(Damaged):
        sealing.decompress(sealing.compress(bytes(1001)), limit=1000)
    with pytest.raises(Damaged):
        sealing.decompress(zstandard.ZstdCompressor(write_content_size=False).compress(b"unsized"))
