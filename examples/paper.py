"""The sample problem of Supittayapornpong, Huang and Neely: two rates, each 0, 1, 2 or 3."""

import cvxpy as cp

import cvxtao as tao


def build(quadratic: bool = False, redundant: bool = False) -> tuple[tao.Problem, tao.Decision]:
    """The redundant constraint leaves the optimum as it is, but its multipliers are not unique."""
    x = tao.Decision(tao.sets.Grid([0, 1, 2, 3], shape=2), name="x")
    cost = cp.sum_squares(x) if quadratic else 1.5 * x[0] + x[1]
    constraints = [2 * x[0] + x[1] >= 1.5, x[0] + 2 * x[1] >= 1.5]
    if redundant:
        constraints.append(x[0] + x[1] >= 1)
    return tao.Problem(cp.Minimize(cost), constraints), x


#: What ``cvxtao solve examples/paper.py`` takes.
problem, x = build()

if __name__ == "__main__":
    result = problem.solve()
    print(result)
    print("\nThe first slots:", result.schedule[x][:6].tolist())
