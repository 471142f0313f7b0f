"""What a client may ask. `storage.limits` bounds what an account holds."""

MAX_CONNECTIONS = 500  # On one port.
LOGIN_TIME = 180.0  # Seconds from connecting.
IDLE_TIME = 3600.0  # Seconds without traffic. RFC 9051 §5.4 asks for at least half of this.

# Bytes in a command with its literals, not counting messages.
MAX_COMMAND = 1 << 20
MAX_COMMAND_BEFORE_LOGIN = 64 << 10  # An ID command may take half of this (RFC 2971 §3.3).
MAX_TAG = 256

MAX_MISTAKES = 20  # BAD replies in a row.
MAX_FAILED_LOGINS = 5

MAX_FETCH_ITEMS = 100
MAX_HEADER_NAMES = 1000  # In one FETCH.
MAX_SEARCH_STEPS = 20_000  # Keys and operators.
MAX_CONTEXTS = 16  # Searches that are kept up to date.
MAX_PATTERNS = 100  # In one LIST.
MAX_EVENT_GROUPS = 100  # In one NOTIFY.
MAX_FLAGS = 1005  # In one list: every keyword a mailbox can have, and the system flags.
MAX_APPEND_PARTS = 10_000  # Messages and CATENATE parts in one command.
MAX_APPEND_HELD = 128 << 20  # Compressed bytes of small messages that wait for the end of a MULTIAPPEND.
