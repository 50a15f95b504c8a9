"""The hierarchical equations of motion."""
