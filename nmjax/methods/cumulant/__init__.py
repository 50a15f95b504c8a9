"""The cumulant equation."""
