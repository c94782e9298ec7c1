"""The user's problem, and its split into a discrete and a convex side."""
