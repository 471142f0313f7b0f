"""IMAP syntax (RFC 9051 §9), as pure functions of bytes and records."""
