"""Everything that leans on the internals of JAX or XLA. tests/internals checks each trick."""
