"""What delivery keeps in an account, and so on each of its devices."""
