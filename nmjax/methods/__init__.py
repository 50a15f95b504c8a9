"""One module, or one folder, for each master equation."""
