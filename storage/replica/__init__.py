"""A device's encrypted copy of an account, from which every client command is answered."""
