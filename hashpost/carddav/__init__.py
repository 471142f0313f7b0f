"""The account's contacts as a read-only address book (RFC 6352), for mail clients on this machine.

The login says whose book it is, so every account has the same paths.
"""
