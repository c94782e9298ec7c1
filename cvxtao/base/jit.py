"""Compiles kernels with Numba. Importing this module imports Numba, so only kernels do."""

import hashlib
import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Kernels allocate nothing. Without Numba's runtime they also skip counting references to each
# array that they pass on, which would cost more than the arithmetic of a small step.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}


def inlined(function: F) -> F:
    """Compile a function into the kernels that call it."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))


def called(function: F) -> F:
    """Compile a function that kernels call, but that is too rare or too large to inline."""
    return cast(F, numba.njit(**_OPTIONS)(function))


def kernel(function: F) -> F:
    """Compile a function that Python calls. It is cached on disk wherever that works."""
    # Numba notices a change to the kernel's own file only, not to the functions that it calls.
    function.__qualname__ += f"_{_source_digest()}"
    uncached = numba.njit(nogil=True, **_OPTIONS)(function)
    try:
        compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder can be written.
        return cast(F, uncached)

    def call(*arguments: Any) -> Any:
        nonlocal compiled
        try:
            return compiled(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError):  # A full disk, or a damaged cache.
            compiled = uncached
            return compiled(*arguments)

    return cast(F, call)


@cache
def _source_digest() -> str:
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for pattern in (
        "base/columns.py",
        "base/jit.py",
        "algorithm/step.py",
        "oracles/recipe.py",
        "**/tables.py",
        "**/*kernel.py",
    ):
        for path in sorted(root.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]
