"""The command line, the settings, the control socket, and the wiring of the services."""
