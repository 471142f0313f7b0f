"""Making a contact from a short code."""
