"""Reading messages without changing them.

Everything here is a pure function of bytes. No message makes it raise, lines may end in LF or CRLF, and
every offset and size counts the bytes as they are stored.
"""
