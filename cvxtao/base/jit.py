"""Compiles kernels with Numba. Importing this module imports Numba, so only kernels do."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from cvxtao.base.numba_internals import WITHOUT_RUNTIME, cache_on_disk

F = TypeVar("F", bound=Callable[..., Any])

# Kernels allocate nothing. Without Numba's runtime they also skip counting references to each
# array that they pass on, which would cost more than the arithmetic of a small step.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", **WITHOUT_RUNTIME}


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
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    cache_on_disk(compiled)
    return cast(F, compiled)


@cache
def _source_digest() -> str:
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for pattern in (
        "base/columns.py",
        "base/jit.py",
        "base/numba_internals.py",
        "algorithm/step.py",
        "oracles/recipe.py",
        "oracles/wide.py",
        "**/tables.py",
        "**/*kernel.py",
    ):
        for path in sorted(root.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]
