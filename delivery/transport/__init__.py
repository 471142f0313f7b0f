"""Carrying envelopes. Nothing here opens one, or a key box, so the post office may import all of it."""
