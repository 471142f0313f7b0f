"""A replicated log of opaque operations that commute and can be applied twice. It knows nothing of mail."""
