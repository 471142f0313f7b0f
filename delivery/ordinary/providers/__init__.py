"""The mailboxes that an account has at ordinary mail providers.

- A message is filed once, whichever devices fetch it, however often, and under whatever UID (`likeness`).
- The account's cursor passes a message only when nothing is left to do about it (`watcher`).
- Nothing is deleted at a provider before what became of it is in the store.
"""
