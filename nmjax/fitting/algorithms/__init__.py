"""The ways to write samples of C(t) or G(z) as a sum of exponentials, all on the host."""
