"""Ask Hashpost and Dovecot the same questions about the same mail, and count where they differ."""
