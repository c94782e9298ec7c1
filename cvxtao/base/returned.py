"""Marks the classes that users are given, and never make themselves."""

import inspect
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def returned(cls: Class) -> Class:
    """Have ``help()`` open with a class's docstring, and not with its private constructor.

    pydoc leaves out a signature that is empty. That of ``cls.__init__`` stays as it is.
    """
    setattr(cls, "__signature__", inspect.Signature())  # noqa: B010
    return cls
