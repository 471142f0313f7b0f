"""Keeping a replica and a store in step. Everything here blocks, and none of it knows the reactor."""
