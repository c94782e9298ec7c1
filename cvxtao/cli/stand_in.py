"""Lends its name to a model file that cannot be imported under its own.

Numba's cache records the name of a function's module, and imports it in whichever process next
uses the function. So the name must be that of a module that exists.
"""
