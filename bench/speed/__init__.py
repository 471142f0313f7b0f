"""Hashpost's speed and memory, beside Dovecot's. `docs/performance.md` has the method."""
