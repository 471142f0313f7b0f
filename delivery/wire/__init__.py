"""The formats that daemons and post offices share. Nothing here does I/O."""
