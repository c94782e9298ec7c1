"""Fair exposure: each visitor sees one ranking, and over time each item gets what it merits."""

import cvxpy as cp
import numpy as np

import cvxtao as tao

RELEVANCE = np.array([0.82, 0.81, 0.80, 0.79, 0.60, 0.55])
ATTENTION = 1 / np.log2(np.arange(2, RELEVANCE.size + 2))


def build() -> tuple[tao.Problem, tao.Decision]:
    """A ranking is a permutation matrix, with a row for each item and a column for each place."""
    ranking = tao.Decision(tao.sets.Assignment((RELEVANCE.size,) * 2, exact=True), name="ranking")
    exposure = ranking @ ATTENTION
    merited = ATTENTION.sum() * RELEVANCE / RELEVANCE.sum()
    return tao.Problem(cp.Maximize(RELEVANCE @ exposure), [exposure >= 0.95 * merited]), ranking


if __name__ == "__main__":
    problem, ranking = build()
    print(problem.solve())
    members, weights = problem.reference().mixture()
    print("\nShowing these rankings (the items, from the top) at these odds is optimal:")
    for matrix, weight in zip(members[ranking], weights, strict=True):
        print(f"  {weight:6.1%}", matrix.argmax(axis=0))
