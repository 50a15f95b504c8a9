"""The dissipator of second order. `terms.py` states it, and the rest lay it out for speed."""
