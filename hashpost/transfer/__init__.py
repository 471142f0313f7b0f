"""Moving mail into an account and out of it.

Readers and writers of the formats block, and know nothing of accounts. `importing` and `exporting` run them
in threads. Import changes nothing in a message but its line ends and a forged verdict, and export gives the
line ends back.
"""
