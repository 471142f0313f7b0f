"""The post office: a server that holds and forwards what it cannot read."""

import storage.moved  # noqa: F401
