"""Panel lotteries, sparse mixtures and a learner as the oracle. All is CPU time."""

import importlib.util

import cvxpy as cp
import numpy as np

import cvxtao as tao
from examples import fair_classifier
from examples.benchmarks.panels import OBJECTIVES, POOL, QUOTAS, lottery, panel, seconds, table_at


def packing(jobs: int = 16, kinds: int = 26) -> tuple[cp.Variable, list]:
    """On one of three kinds of GPU, each job runs beside a job of some kind, or alone, or waits."""
    run = cp.Variable((jobs, 3 * kinds + 4), boolean=True)
    by_kind = np.eye(kinds)[np.random.default_rng(0).integers(kinds, size=jobs)].T @ run
    rules = [cp.sum(run, axis=1) == 1]
    for gpu in range(3):
        pairs, alone = by_kind[:, gpu : 3 * kinds : 3], cp.sum(run[:, 3 * kinds + gpu])
        rules += [pairs == pairs.T, cp.sum(pairs) / 2 + alone <= jobs // 4]
    return run, rules


def building(name: str) -> dict:
    """Time the set, its oracle, and plain CVXPY on the same costs."""
    variable, rules = packing() if name == "packing" else panel(name)
    costs = np.random.default_rng(0).uniform(-1, 0, (5, *variable.shape))
    plain = [cp.Problem(cp.Minimize(cp.sum(cp.multiply(c, variable))), rules) for c in costs]
    one = np.median([seconds(lambda p=p: p.solve(solver=cp.HIGHS))[0] for p in plain])
    build, members = seconds(lambda: tao.sets.MixedInteger(variable, rules))
    call = np.median([seconds(lambda c=c: members.argmin(c))[0] for c in costs])
    return {"build": build, "call": float(call), "plain": float(one)}


def sortition(objective: str) -> dict:
    """The same by the package sortition-algorithms."""
    from sortition_algorithms.core import find_random_sample
    from sortition_algorithms.features import read_in_features
    from sortition_algorithms.people import read_in_people
    from sortition_algorithms.settings import Settings

    quotas = table_at(QUOTAS)
    pool = [{"id": str(number), **person} for number, person in enumerate(table_at(POOL))]
    features = read_in_features(list(quotas[0]), quotas, 22)[0]
    people = read_in_people(list(pool[0]), pool, features, Settings("id", []))[0]
    method = {"least chance": "maximin", "logs": "nash"}[objective]
    return {
        "s": seconds(
            lambda: find_random_sample(features, people, 22, [], selection_algorithm=method)
        )[0]
    }


def permutations(seed: int, size: int = 16) -> int:
    """Return the members of the mixture of a mean of so many permutations."""
    random = np.random.default_rng(seed)
    mean = sum(w * np.eye(size)[random.permutation(size)] for w in random.dirichlet(np.ones(size)))
    x = tao.Decision(tao.sets.Assignment((size, size), exact=True))
    return len(tao.Problem(cp.Minimize(0), [x == mean]).reference().mixture().weights)


def classifier(seed: int) -> dict:
    """Both ways train scikit-learn's logistic regression, for demographic parity within 0.01."""
    from fairlearn.reductions import DemographicParity, ExponentiatedGradient
    from sklearn.linear_model import LogisticRegression

    features, label, group = fair_classifier.make_data(4000, seed)
    fits = []

    def learn(features, wanted, weights):
        fits.append(len(fits))
        return LogisticRegression().fit(features, wanted, sample_weight=weights).predict

    problem, yes, _ = fair_classifier.build(features, label, group, learn)
    ours = problem.solve().schedule[yes].mean(axis=0)
    peer = ExponentiatedGradient(LogisticRegression(), DemographicParity(difference_bound=0.01))
    peer.fit(features, label * 1, sensitive_features=group)
    theirs = peer.weights_ @ np.array(
        [peer.predictors_[i].predict(features) for i in peer.weights_.index]
    )

    def figures(odds):
        return np.abs(odds - label).mean(), max(
            abs(odds[g].mean() - odds.mean()) for g in (group, ~group)
        )

    return {"ours": (len(fits), *figures(ours)), "theirs": (peer.n_oracle_calls_, *figures(theirs))}


def lotteries(measured, table, row) -> None:
    table("Making a MixedInteger", "set", "ms", "oracle call, ms", "ratio", "plain CVXPY solve, ms")
    built = {name: measured(building, name) for name in ("packing", "panel-2000")}
    for name, found in built.items():
        build, call, plain = (1e3 * found[key] for key in ("build", "call", "plain"))
        row(name, build, call, build / call, plain)
    table(
        "Panel lotteries",
        "workload",
        "objective",
        "value",
        "chances",
        "panels",
        "CPU s",
        "peer, CPU s",
    )
    has_peer = importlib.util.find_spec("sortition_algorithms") is not None
    for name in ["panel-150"] * POOL.exists() + ["panel-400", "panel-2000"]:
        for objective in OBJECTIVES:
            found, peer = measured(lottery, name, objective), "-"
            if name == "panel-150" and has_peer and objective != "leximin":
                peer = measured(sortition, objective)["s"]
            chances = "{:.7g} to {:.7g}".format(*found["chances"])
            row(
                name,
                objective,
                f"{found['value']:.7g}",
                chances,
                found["members"],
                found["s"],
                peer,
            )
    print(f"\nThe last takes {found['s'] / built['panel-2000']['plain']:.3g} plain CVXPY solves.")
    print(f"Ten means of 16 permutations need at most {max(map(permutations, range(10)))} members.")
    if importlib.util.find_spec("fairlearn"):
        table(
            "A fair classifier",
            "seed",
            "fits",
            "error",
            "disparity",
            "fairlearn: fits",
            "error",
            "disparity",
        )
        for seed in range(3):
            found = measured(classifier, seed)
            row(seed, *(f"{figure:.4g}" for figure in (*found["ours"], *found["theirs"])))
