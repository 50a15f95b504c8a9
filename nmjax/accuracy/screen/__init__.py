"""The screen for the error that an equation makes by its own approximations."""
