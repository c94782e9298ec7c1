"""Finds a few rows of an infeasible program that cannot be kept together."""

from dataclasses import replace

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Indices, Mask
from cvxtao.convex.affine import Affine
from cvxtao.convex.magnitudes import Box
from cvxtao.convex.program import Program
from cvxtao.integer.program import IntegerProgram


class Conflict:
    """Narrows the suspects by halves, as in Junker's QuickXplain. All other rows always count.

    Whatever it returns is proved to be infeasible, if the whole program is. With enough time no row
    of it can be left out.
    """

    def __init__(self, program: Program, is_integer: Mask, typical: Box, deadline: float) -> None:
        self._program = replace(program, objective=Affine.zero(1, program.width))
        self._is_integer, self._typical, self._deadline = is_integer, typical, deadline

    def among(self, suspects: Indices) -> Indices:
        """Return some of these rows. Earlier ones are preferred."""
        self._is_sure = np.ones(len(self._program.rows), bool)
        self._is_sure[suspects] = False
        every, whole = suspects.tolist(), self._is_integer
        self._is_integer = np.zeros_like(whole)  # Without integers each test is far quicker.
        if not (whole.any() and self._is_infeasible(every)):
            self._is_integer = whole
        found = [] if self._is_infeasible([]) else self._narrowed([], every)
        self._is_integer = whole
        return np.sort(np.array(found, np.int64))

    def _narrowed(self, kept: list[int], open_: list[int]) -> list[int]:
        """Return what ``kept``, which is not known to conflict, needs of the others to do so."""
        if len(open_) <= 1 or clock.now() > self._deadline:
            return open_
        first, second = open_[: len(open_) // 2], open_[len(open_) // 2 :]
        if self._is_infeasible(kept + first):
            return self._narrowed(kept, first)
        second = self._narrowed(kept + first, second)
        if self._is_infeasible(kept + second):
            return second
        return self._narrowed(kept + second, first) + second

    def _is_infeasible(self, chosen: list[int]) -> bool:
        if (left := self._deadline - clock.now()) <= 0:
            return False
        rows = self._is_sure.copy()
        rows[chosen] = True
        integer = IntegerProgram(self._program.keeping(rows), self._is_integer, self._typical)
        return not any(integer.search(clock.now() + left / 3)) and integer.bound == np.inf
