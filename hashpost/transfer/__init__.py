"""Moving mail into an account and out of it.

Readers and writers of the formats block, and know nothing of accounts. `importing` and `exporting` run them
in threads. A message's bytes are kept as they are, whatever its line endings.
"""
