"""The ``compiled`` engine: closed forms and one-dimensional roots, in Numba."""
