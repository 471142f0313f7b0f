"""Backups. A backup is a local store of its own: the key box, packs of every message, and checkpoints.

Mail is only ever added to a backup, and restoring one only ever adds to an account. Everything here blocks.
"""
