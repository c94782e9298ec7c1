"""The ``direct`` engine: canonicalize once, then call the solver itself."""
