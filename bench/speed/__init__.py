"""Hashpost's speed and memory, beside Dovecot's. `docs/reference/performance.md` has the method."""
