"""Programs as XLA's own compiler makes them for an H100. It needs no GPU, and nothing runs."""
