"""Writing FETCH responses, for the FETCH command and for the updates that take the same form."""
