"""The address book, and the keys that each pair of contacts shares."""
