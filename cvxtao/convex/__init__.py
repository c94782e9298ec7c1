"""A flat convex program: read it from CVXPY, scale it, and solve it."""
