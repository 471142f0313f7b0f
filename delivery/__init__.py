"""Mail between keys: addresses, envelopes, the outbox and collection."""
