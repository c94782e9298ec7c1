"""Combinatorial machinery on plain arrays, for the decision sets to call."""
