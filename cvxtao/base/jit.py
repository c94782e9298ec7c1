"""Compiles kernels with Numba, once the work repays importing it.

Until then Python runs the very same functions, with the same arithmetic in the same order.
"""

import hashlib
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import numpy as np

from cvxtao.base import clock, forking

F = TypeVar("F", bound=Callable[..., Any])

# Python runs kernels for about as long as Numba takes to start, at about this speed.
_PATIENCE, _SECONDS_AN_OPERATION = 0.3, 1e-6
_HELPERS: list[tuple[Callable[..., Any], dict[str, bool]]] = []
_COMPILING, _WARMING = forking.Lock(), forking.Lock()


def inlined(function: F) -> F:
    """Compile a function into the kernels that call it."""
    _HELPERS.append((function, {"forceinline": True}))
    return function


def called(function: F) -> F:
    """Compile a function that kernels call, but that is too rare or too large to inline."""
    _HELPERS.append((function, {}))
    return function


class Kernel(Generic[F]):
    """A function that Python calls. Compiled, it is cached on disk wherever that works."""

    def __init__(self, function: F) -> None:
        self._function, self._spent, self._is_warm = function, 0.0, False
        self._compiled: F | None = None

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled()(*arguments)

    def for_work(self, operations: float) -> F:
        """Return the quicker way to do about so many operations."""
        is_little = self._spent + operations * _SECONDS_AN_OPERATION < _PATIENCE
        if self._compiled is None and is_little:
            return cast(F, self._interpreted)
        return self.compiled() if self._is_warm else cast(F, self._first_compiled)

    def _first_compiled(self, *arguments: Any) -> Any:
        with _WARMING, clock.paused():
            if not self._is_warm and hasattr(compiled := self.compiled(), "compile"):
                import numba

                compiled.compile(tuple(map(numba.typeof, arguments)))
            self._is_warm = True
        return self.compiled()(*arguments)

    def for_types(self, *arguments: Any) -> F:
        """Return the compiled function for just such arguments. It does not check their types."""
        if not hasattr(compiled := self.compiled(), "compile"):
            return compiled
        import numba

        return cast(F, compiled.compile(tuple(map(numba.typeof, arguments))))

    def compiled(self) -> F:
        """Return the compiled function, or the plain one if Numba cannot be imported."""
        if self._compiled is None:
            with _COMPILING:
                self._compiled = self._compiled or _compiled(self._function)
        return self._compiled

    def _interpreted(self, *arguments: Any) -> Any:
        began, outputs = time.monotonic(), [(array, array.copy()) for array in _outputs(arguments)]
        try:
            with np.errstate(all="ignore"):
                return self._function(*arguments)
        except (ArithmeticError, ValueError):  # Where compiled code goes on with an infinity.
            for array, before in outputs:
                array[...] = before
            return self.compiled()(*arguments)
        finally:
            self._spent += time.monotonic() - began


def kernel(function: F) -> Kernel[F]:
    """Make a function one that Python can call compiled."""
    return Kernel(function)


def _outputs(arguments: tuple[Any, ...]) -> list[Any]:
    """Return the arrays that a kernel may write to. Named tuples hold its tables."""
    nested = (_outputs(part) if type(part) is tuple else [part] for part in arguments)
    return [a for part in nested for a in part if isinstance(a, np.ndarray) and a.flags.writeable]


def _compiled(function: F) -> F:
    try:
        import numba
        from numba.extending import register_jitable

        from cvxtao.base.numba_internals import WITHOUT_RUNTIME, cache_on_disk
    except ImportError:
        return np.errstate(all="ignore")(function)
    # Kernels allocate nothing. Without Numba's runtime they also skip counting references to each
    # array that they pass on, which would cost more than the arithmetic of a small step.
    options: dict[str, Any] = {"error_model": "numpy", **WITHOUT_RUNTIME}
    while _HELPERS:
        helper, own = _HELPERS.pop()
        register_jitable(**options, **own)(helper)
    # Numba notices a change to the kernel's own file only, not to the functions that it calls.
    function.__qualname__ += f"_{_source_digest()}"
    compiled = numba.njit(nogil=True, **options)(function)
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
        "convex/separable.py",
        "oracles/recipe.py",
        "oracles/wide.py",
        "**/tables.py",
        "**/*kernel.py",
    ):
        for path in sorted(root.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]
