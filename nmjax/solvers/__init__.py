"""Time evolution and steady states, written once for all methods, and their results."""
