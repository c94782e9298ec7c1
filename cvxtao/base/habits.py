"""What to write in the place of things that CVXPY's users know."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

_ARGUMENTS = {
    "verbose": "Pass progress=True to solve(), plan() or reference() for a bar, and print the "
    "result for what happened.",
    "warm_start": "Pass start=result to plan(), run() or controller().",
    "hard": "Constraints hold on average. To keep one in every slot, put it in Problem(rules=). "
    "Only controller() and backtest() take hard=, for budgets.",
    "max_iters": "Pass max_steps= to solve(), or time_limit=.",
}
#: By the name of an attribute of ``cp.Problem``.
ATTRIBUTES = {
    "value": "result = problem.solve(), and then result.value",
    "status": 'result = problem.solve(), and then result.status, which is "converged" if all went '
    "well. An infeasible problem raises InfeasibleError",
    "solver_stats": "print(problem.solve()), or result.report()",
}


def with_advice(call: F) -> F:
    """Make a method say what to write in the place of an argument of CVXPY's ``solve``."""

    title = call.__qualname__.removesuffix(".__init__").rpartition(".")[2]
    unknown = _ARGUMENTS.keys() - inspect.signature(call).parameters.keys()

    @functools.wraps(call)
    def advising(*arguments: Any, **options: Any) -> Any:
        for name in unknown & options.keys():
            raise TypeError(f"{title}() takes no {name}=. {_ARGUMENTS[name]}")
        return call(*arguments, **options)

    return cast(F, advising)
