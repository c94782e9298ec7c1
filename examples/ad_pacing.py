"""Ad pacing: give each impression to one advertiser or to none, and never overspend a budget.

The backtest sees each impression only when it comes. Its optimum is the best in hindsight.
"""

import cvxpy as cp
import numpy as np

import cvxtao as tao

IMPRESSIONS = 20_000
BUDGETS = np.array([400, 900, 1500, 2500, 6000])  # For the whole campaign.


def build(recording: np.ndarray) -> tuple[tao.Problem, cp.Expression, cp.Constraint]:
    bids = tao.Signal(recording, name="bids")
    win = tao.Decision(tao.sets.OneHot(len(BUDGETS) + 1), name="win")  # The last is nobody.
    spend = tao.average(cp.multiply(bids, win[:-1]))
    budgets = spend <= BUDGETS / len(recording)
    return tao.Problem(cp.Maximize(cp.sum(spend)), [budgets]), spend, budgets


if __name__ == "__main__":
    random, shape = np.random.default_rng(0), (IMPRESSIONS, len(BUDGETS))
    bids = random.lognormal(-0.5, 0.6, shape) * (random.random(shape) < 0.3)
    problem, spend, budgets = build(bids)
    result = problem.backtest(hard=[budgets])
    print(result)
    print(f"\nIt earned {result.value / result.optimum:.2%} of the best in hindsight.")
    print("Budgets:", BUDGETS)
    print("Spent:  ", (IMPRESSIONS * spend.value).round(1))
