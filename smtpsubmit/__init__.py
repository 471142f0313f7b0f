"""SMTP submission (RFC 6409) and LMTP intake (RFC 2033)."""
