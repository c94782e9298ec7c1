"""Checks CVXPY input and turns it into one flat standard form."""
