"""From a problem to a compiled program and its outputs: the plan, padding, memory and failures."""
