"""Handing freed memory back to the system, which glibc does not do by itself. Elsewhere these do nothing."""

import ctypes

_libc = ctypes.CDLL(None)
_M_ARENA_MAX = -8


def share_one_heap() -> None:
    """By default each thread gets a heap of its own, and each heap keeps its own peak."""
    if hasattr(_libc, "mallopt"):
        _libc.mallopt(_M_ARENA_MAX, 1)


def give_back() -> None:
    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(ctypes.c_size_t(0))
