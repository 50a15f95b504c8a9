"""A process tensor in continuous time. docs/process_tensor.md has the derivation."""
