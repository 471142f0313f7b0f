"""Hosted accounts: the office as a store. It checks logins and counts bytes, and can open nothing."""
