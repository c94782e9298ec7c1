"""The objective that raises the least entry, then the next least, and so on."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from cvxtao.base.printing import quoted
from cvxtao.convex.program import Program
from cvxtao.errors import ModelError


class Leximin:
    """An objective: make the least entry as great as can be, then the next least, and so on.

    An entry's *level* is its value at that optimum. ``value`` and ``optimum`` are the least entry.
    `Problem.reference`, `Problem.solve`, `Problem.plan` and `Problem.evaluate` take it.

    Parameters
    ----------
    expression : cp.Expression
        Concave in each entry, and of any shape.

    Examples
    --------
    >>> import cvxtao as tao
    >>> turn = tao.Decision(tao.sets.OneHot(3))
    >>> tao.Problem(Leximin(turn), [turn[0] <= 0.2]).reference().point[turn].round(6)
    array([0.2, 0.4, 0.4])
    """

    def __init__(self, expression: Any) -> None:
        if isinstance(expression, list | tuple) and expression:
            expression = cp.hstack([cp.vec(part, order="C") for part in expression])
        if not isinstance(expression, cp.Expression):
            raise TypeError(f"Leximin takes a CVXPY expression, not `{quoted(expression)}`.")
        if not expression.variables():
            raise ModelError(
                f"Leximin has nothing to raise, as `{quoted(expression)}` is constant."
            )
        self.expression = expression

    def __repr__(self) -> str:
        return f"leximin {quoted(self.expression)}"


def entry_rows(program: Program) -> slice:
    """Return where the entries are among the arguments, if the objective is minus their least."""
    is_used = program.objective.used()
    return next(taken for _, taken, given in program.layout if is_used[given].any())
