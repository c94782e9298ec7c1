"""A randomised classifier that accepts two groups at nearly the same rate, on made-up data.

The action is a classifier's answers on the training set, and the oracle is a training run.
"""

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

import cvxtao as tao


def make_data(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return features, labels and groups. One group tends to have the better features."""
    random = np.random.default_rng(seed)
    group = random.random(count) < 0.4
    features = random.normal(size=(count, 4)) + np.outer(group, [0.9, 0.0, 0.5, -0.3])
    label = features @ [1.0, 0.8, 0.6, 0.2] + random.normal(size=count) > 0.5
    return features, label, group


def logistic_regression(features: np.ndarray, wanted: np.ndarray, weights: np.ndarray):
    """Fit a model, and return the function that gives its answers."""
    rows = np.c_[features, np.ones(len(features))]

    def loss(slope):
        score = rows @ slope
        value = weights @ (np.logaddexp(0, score) - wanted * score) + slope @ slope / 2
        return value, rows.T @ (weights * (expit(score) - wanted)) + slope

    slope = minimize(loss, np.zeros(rows.shape[1]), jac=True, method="L-BFGS-B").x
    return lambda new: (new @ slope[:-1] + slope[-1] > 0) * 1.0


def build(features, label, group, learn=logistic_regression, within: float = 0.01):
    """Return the problem, its decision, and every model so far by its answers."""
    count, models = len(label), {}

    def fit(cost: np.ndarray) -> np.ndarray:
        """Saying yes is good where its cost is negative, and matters by the size of that cost."""
        model = learn(features, cost < 0, np.abs(cost) / np.abs(cost).mean())
        answers = model(features) * 1.0
        models[answers.tobytes()] = model
        return answers

    yes = tao.Decision(tao.sets.Oracle(fit, count, bounds=(0, 1), exact=False), name="yes")
    error = ((label.sum() + (1 - 2.0 * label) @ yes) / count).set_label("training error")
    parity = [
        (cp.abs((own / own.sum() - 1 / count) @ yes) <= within).set_label(f"parity of group {name}")
        for name in np.unique(group)
        for own in [group == name]
    ]
    return tao.Problem(cp.Minimize(error), parity, name="Fair classifier"), yes, models


if __name__ == "__main__":
    features, label, group = make_data(4000)
    problem, yes, models = build(features, label, group * 1)
    result = problem.solve()
    print(result)
    members, weights = result.mixture()
    print(f"\nIt mixes {len(weights)} of the {len(models)} different models that were trained.")
    features, label, group = make_data(20_000, seed=1)
    odds = weights @ [models[answers.tobytes()](features) for answers in members[yes]]
    print(
        f"On new data its error is {np.abs(odds - label).mean():.1%}, and it accepts "
        f"{odds[group].mean():.1%} of one group and {odds[~group].mean():.1%} of the other."
    )
