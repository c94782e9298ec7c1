"""Panel lotteries, sparse mixtures and a learner as the oracle. All is CPU time."""

import csv
import importlib.util
import time

import cvxpy as cp
import numpy as np

import cvxtao as tao
from examples import fair_classifier
from examples.benchmarks import workloads

OBJECTIVES = {
    "least chance": lambda x: cp.Maximize(cp.min(x)),
    "logs": lambda x: cp.Maximize(cp.sum(cp.log(x))),
    "leximin": lambda x: tao.Leximin(x),
}

#: The Sortition Foundation's made-up pool (GPL-3.0), which is not part of this repository.
POOL, QUOTAS = (workloads.DATA / f"panel_150_{part}.csv" for part in ("pool", "quotas"))


def seconds(work) -> tuple[float, object]:
    start = time.process_time()
    answer = work()
    return time.process_time() - start, answer


def table_at(path) -> list[dict]:
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


def quotas_of(name: str) -> tuple[int, list]:
    """Return the seats, and for each quota who counts, at least how many, and at most."""
    if name == "panel-150":
        pool = table_at(POOL)
        return 22, [
            ([person[q["feature"]] == q["value"] for person in pool], int(q["min"]), int(q["max"]))
            for q in table_at(QUOTAS)
        ]
    if name == "panel-2000":
        first = np.arange(2000) < 1000
        second = first & (np.arange(2000) > 0)
        return 200, [(who, 99, 200) for who in (first, ~first, second, ~second)]
    random, quotas = np.random.default_rng(0), []
    for groups in (2, 5, 8, 4, 3, 3):
        people = random.dirichlet(np.full(groups, 12.0))
        pool = people * random.lognormal(0, 0.45, groups)
        group = random.choice(groups, 400, p=pool / pool.sum())
        ends = np.floor(people * 40 * 0.95), np.ceil(people * 40 * 1.05)
        quotas += [(group == j, ends[0][j], ends[1][j]) for j in range(groups)]
    return 40, quotas


def panel(name: str) -> tuple[cp.Variable, list]:
    seats, quotas = quotas_of(name)
    who, least, most = (np.array(part, dtype=float) for part in zip(*quotas, strict=True))
    seat = cp.Variable(who.shape[1], boolean=True)
    return seat, [cp.sum(seat) == seats, who @ seat >= least, who @ seat <= most]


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


def lottery(name: str, objective: str) -> dict:
    """The time covers the set, the optimum and its mixture."""

    def work():
        x = tao.Decision(tao.sets.MixedInteger(*panel(name)))
        reference = tao.Problem(OBJECTIVES[objective](x)).reference()
        return reference.value, reference.point[x], len(reference.mixture().weights)

    spent, (value, point, members) = seconds(work)
    return {"s": spent, "value": value, "members": members, "chances": (point.min(), point.max())}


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
