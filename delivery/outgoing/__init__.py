"""The way out. A message passes `recipients`, `submission`, `outbox` and `queue`, in that order."""
