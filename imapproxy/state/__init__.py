"""What a session remembers between commands."""
