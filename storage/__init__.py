"""Everything an account keeps: key box, sealed objects, the log, and the replica that serves clients.

Invariants:

- Only ciphertext reaches a back end or a file.
- A write is acknowledged once it is fsynced in the replica, with its operations queued in the same
  transaction.
- A (UIDVALIDITY, UID) pair never names two messages, and a message's bytes never change.
- Only `account`, `accounts`, `spool` and `threads` know the reactor. The rest blocks, and runs in threads.
"""

import storage.moved  # noqa: F401
