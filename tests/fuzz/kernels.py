"""Lets Python run the kernels, so that an index out of bounds raises `IndexError`."""

from unittest import mock

import numpy as np

from cvxtao.base.jit import Kernel


def interpreted():
    """It is also what happens where Numba cannot be imported."""
    return mock.patch.object(
        Kernel, "compiled", lambda kernel: np.errstate(all="ignore")(kernel._function)
    )
