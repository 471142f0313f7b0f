"""The key box as the log knows it: a record for each row, so that any device can mend the store's copy.

A slot that was taken out of use has a record too. It names the salt of the row that it revokes, because
going back to an earlier password makes a new row under the same name.
"""

from storage.replica.reader import Reader

SPACE = "keybox"
LOGINS = "logins"  # For each post office and slot, what the office keeps of the login that its secret makes.
_REVOKED = b"revoked:"


def revocation(row: bytes) -> bytes:
    return _REVOKED + row[:32]


def is_revocation(row: bytes) -> bool:
    return row.startswith(_REVOKED)


def rows(reader: Reader) -> dict[str, bytes]:
    return {key: row for key, row in reader.records(SPACE).items() if not is_revocation(row)}


def revoked(reader: Reader) -> dict[str, bytes]:
    return {key: row for key, row in reader.records(SPACE).items() if is_revocation(row)}
