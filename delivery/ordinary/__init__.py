"""All that passes through ordinary mail servers: mail in clear, and the carriers of sealed mail."""
