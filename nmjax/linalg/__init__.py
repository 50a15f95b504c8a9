"""Matrix algebra that knows no physics."""
