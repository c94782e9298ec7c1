"""Hands a `Program` to CVXPY and its solvers, scaled."""
