"""The one way from a convex program with whole inputs to HiGHS, and back."""
