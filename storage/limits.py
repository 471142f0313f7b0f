"""Limits on what an account takes. Each is far above what mail users bring."""

MAX_MESSAGE = 128 << 20
MAX_MAILBOX_NAME = 1024  # Characters, for the whole path.
MAX_KEYWORD = 256  # Characters.
MAX_KEYWORDS = 1000  # In one mailbox.
MAX_RECORD = 256 << 10
MAX_ACCOUNT_NAME = 64
MAX_PASSWORD = 1024
