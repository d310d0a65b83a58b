"""The objective, the one place that picks a solver for it, and the public calls round that."""
