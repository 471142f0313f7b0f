"""Sealed mail inside ordinary mail. A carrier holds part of an envelope, or one message of an invitation.

Carriers are believed in nothing: an envelope proves itself, and so does each message of an invitation.
"""
