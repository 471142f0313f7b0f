"""The way in. An envelope passes `boxes`, `collection`, `reception`, `opening` and `filing`."""
