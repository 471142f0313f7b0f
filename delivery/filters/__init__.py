"""The account's Sieve script, applied to arriving mail and to old mail. `delivery.sieve` is the language.

A filter never loses mail: `discard` files in Trash, and after any failure the message is filed as if there
were no script.
"""
