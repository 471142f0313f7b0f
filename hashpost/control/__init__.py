"""How a command's work reaches the accounts.

One process at a time owns a data directory. When that is the daemon, a command sends its operation through
the control socket. Otherwise the command takes the directory and runs the same operation itself.
"""
