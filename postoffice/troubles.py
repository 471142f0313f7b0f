"""The store's errors, in words for an operator."""

from storage.errors import NeedsRepair


def cause_of(error: Exception) -> str:
    """Without the store's own remedy, which is for an account."""
    return error.cause if isinstance(error, NeedsRepair) else str(error)
