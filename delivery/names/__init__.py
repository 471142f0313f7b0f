"""Registered names and organisations, as the daemon sees them."""
