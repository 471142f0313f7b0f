"""What an operator can do. All of it blocks, and works on the store alone, beside any number of processes.

Each step may be repeated, so a command that was interrupted is finished by giving it again.
"""
