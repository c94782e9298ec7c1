"""A value that is too costly to work out before somebody wants it."""

from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar

T = TypeVar("T")


class Deferred(Generic[T]):
    """Calls its function once. A pickle holds the value, so the function may be any closure."""

    def __init__(self, function: Callable[[], T]) -> None:
        self._function: Callable[[], T] | None = function

    def __call__(self) -> T:
        if (function := self._function) is not None:
            self._value = function()
            self._function = None
        return self._value

    def __getstate__(self) -> dict[str, Any]:
        return {"_value": self(), "_function": None}

    def __deepcopy__(self, memo: Any) -> Self:
        return self
