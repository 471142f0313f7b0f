"""Sieve (RFC 5228), as pure functions: `checking.checked` reads a script, and `interpreter.run` runs it.

A result depends on the script, the message and the list of folders alone. Work is therefore bounded by
counting it, never by a clock, so that a slow device and a quick one agree.

Strings are bytes in UTF-8, since the comparators work on octets (RFC 4790, 9).
"""
