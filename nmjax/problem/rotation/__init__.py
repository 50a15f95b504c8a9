"""A model in a rotating frame: its operators, its couplings, and what an approximation drops."""
