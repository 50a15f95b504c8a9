"""Integrators for cascades of linear equations. They know no physics."""
