"""Algorithm 1 one slot at a time, for a live system."""
