"""Arrays, files, progress, Numba and CVXPY's internals. Nothing here knows of time averages."""
