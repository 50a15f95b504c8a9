"""What the user describes: H, couplings, pulses and states, and the checks on them."""
