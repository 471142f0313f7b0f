"""Ordinary mail, which leaves in clear through a relay."""
