"""The command line, the settings, the control socket, and the wiring of the services."""

import storage.moved  # noqa: F401

__version__ = "0.1.0"
