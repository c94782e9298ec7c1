"""Solves the y-subproblem, again and again, behind one small protocol."""
