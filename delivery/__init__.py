"""Mail between keys. `service` and `courier` wire the parts, and each folder uses only those below it.

outgoing            a client's message, to the outbox, to the queue of sealed envelopes
incoming, ordinary  from a drop box to INBOX; all that passes through providers or a relay
addressing          the addresses in a header, on the way out and in
book                who is who: `invitations`, `contacts` and `names`
state               the records and notes that delivery keeps in an account
transport, wire     how bytes travel, and their formats; the post office shares both
"""

import storage.moved  # noqa: F401
