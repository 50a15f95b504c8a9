"""Tables, saved files and QuTiP's environments."""
