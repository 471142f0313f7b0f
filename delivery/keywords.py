"""The IMAP keywords with which an account says what it knows of a message. Nobody else can set them."""

VERIFIED = "$Verified"  # From: is the key that signed it, or this account's own daemon.
LOOKALIKE = "$Lookalike"  # A stranger signed it under a contact's display name.
SEALED = "$Sealed"  # A copy in Sent, of mail that went sealed to somebody.
CLEAR = "$Clear"  # Sent or received mail that went in clear to somebody.

ALL = (VERIFIED, LOOKALIKE, SEALED, CLEAR)  # Exports count on this order.
