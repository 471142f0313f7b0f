"""The addresses in a header, as a message leaves an account or enters one.

A name means what one key server says, a pet name what one address book says, and a local address what one
store holds. Only a hash address at a post office means the same key to everybody, so only that travels.

`sent` and `received` hold the rules, as pure functions. `copies` and `verdicts` look up what they need.
"""
