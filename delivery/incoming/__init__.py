"""The way in: `offices` runs a `collection` for each of the `boxes`; then come `opening` and `filing`."""
