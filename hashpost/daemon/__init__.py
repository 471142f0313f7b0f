"""The long-running process: listeners, certificate, logging and the service manager."""
