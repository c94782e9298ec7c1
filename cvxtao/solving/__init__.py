"""`run` and `solve`: from a problem to a schedule of any length."""
