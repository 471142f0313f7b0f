"""The command line, the settings, the control socket, and the wiring of the services."""

__version__ = "0.1.0"
