"""The IMAP server.

`wire` parses and writes the syntax and does no I/O. `state` is what a session remembers, `commands` has one
module for each family of commands, and `dispatch` is the loop that joins them to a `connection`.

- One coroutine serves a connection, and nothing else writes to the client or touches the session. A change
  to the account only wakes that coroutine. So it may lend its state to a thread while it waits.
- Nothing is written to a client from inside a transaction, so a slow client holds up nobody.
- Sequence numbers change only in `updates.report`, at the moment the client is told.
- Replies and logs quote nothing that came from a client, but for its tags and the names it asks about.
"""

import storage.moved  # noqa: F401
