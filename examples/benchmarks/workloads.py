"""The named problems that the benchmarks and tests share. Each builder returns (problem, x)."""

import os
from functools import cache, partial
from pathlib import Path

import cvxpy as cp
import networkx as nx
import numpy as np
import scipy.sparse as sp

import cvxtao as tao
from examples import gpu_sharing, paper, routing, wireless

#: The folder of the public data files, which the option ``--data`` names.
DATA = Path(os.environ.get("CVXTAO_BENCHMARK_DATA", "data"))
#: Throughputs measured by the Gavel project (Stanford Future Data Systems, MIT licence). The
#: table is not part of this repository: a CSV file with the columns job, k80, p100 and v100.
GPU_TABLE = DATA / "gpu_throughputs.csv"


@cache
def link_loads(name: str) -> sp.csr_array:
    """Finding brain's paths takes long, so the benchmark's processes share them on disk."""
    if "CVXTAO_BENCHMARK_FOLDER" not in os.environ:
        return routing.link_loads(name)
    path = Path(os.environ["CVXTAO_BENCHMARK_FOLDER"]) / f"{name}.npz"
    if not path.exists():
        sp.save_npz(path, routing.link_loads(name))
    return sp.load_npz(path)


def gpu_speeds(normalised: bool = True) -> np.ndarray:
    rows = GPU_TABLE.read_text().splitlines()[1:]
    speeds = np.array([row.split(",")[-3:] for row in rows], dtype=float)
    return speeds / speeds.mean(axis=1, keepdims=True) if normalised else speeds


def gpu(fair: bool = False, scale: float = 1.0, copies: int = 1):
    speeds = np.tile(gpu_speeds(normalised=not fair), (copies, 1))
    return gpu_sharing.build(scale * speeds, [4 * copies] * 3, fair)


def network(name: str, cost=cp.max, scale: float = 1.0):
    return routing.build(scale * link_loads(name), cost)


def two_thirds():
    x = tao.Decision(tao.sets.Points([0, 1]), name="x")
    return tao.Problem(cp.Minimize(cp.square(x - 2 / 3)), [x >= 2 / 3]), x


def fading_link(probabilities=(0.75, 0.25), need=1.0):
    """An action is (rate, power). The channel gives rate 1 or 2 for a power of 1."""
    channels = [tao.sets.Points([[0, 0], [rate, 1]]) for rate in (1, 2)]
    x = tao.Decision(tao.sets.Scenarios(channels, probabilities), name="x")
    return tao.Problem(cp.Minimize(x[1]), [x[0] >= need]), x


def conic_model(x):
    random = np.random.default_rng(0)
    A, b, C = random.normal(size=(6, 10)), random.normal(size=6), random.normal(size=(4, 10))
    return cp.norm(A @ x - b), [cp.log_sum_exp(C @ x) <= 2, cp.sum(x) >= 3]


def conic():
    x = tao.Decision(tao.sets.Binary(10), name="x")
    cost, constraints = conic_model(x)
    return tao.Problem(cp.Minimize(cost), constraints), x


def cover(n: int):
    random, rows = np.random.default_rng(0), n // 10
    columns = np.concatenate([random.choice(n, 50, replace=False) for _ in range(rows)])
    M = sp.csr_array(
        (random.uniform(0.5, 1.5, 50 * rows), columns, 50 * np.arange(rows + 1)), (rows, n)
    )
    x = tao.Decision(tao.sets.Grid([0, 1, 2, 3], n), name="x")
    return tao.Problem(cp.Minimize(cp.sum_squares(x)), [M @ x >= 50]), x


WORKLOADS = {
    "paper-linear": paper.build,
    "paper-quadratic": partial(paper.build, quadratic=True),
    "paper-linear+": partial(paper.build, redundant=True),
    "paper-quadratic+": partial(paper.build, quadratic=True, redundant=True),
    "two-thirds": two_thirds,
    "gpu-maxmin": gpu,
    "gpu-fair": partial(gpu, fair=True),
    "abilene-peak": partial(network, "abilene"),
    "abilene-squares": partial(network, "abilene", cp.sum_squares),
    "germany50-peak": partial(network, "germany50"),
    "pentagon": lambda: wireless.build(nx.cycle_graph(5)),
    "airtime-50": lambda: wireless.build(nx.random_geometric_graph(50, radius=0.25, seed=0)),
    "gpu-maxmin-208": partial(gpu, copies=8),
    "gpu-maxmin-2080": partial(gpu, copies=80),
    "conic": conic,
    "cover-1000": partial(cover, 1000),
    "brain-peak": partial(network, "brain"),
}


def ads_data(n: int):
    """Return each impression's value and cost to each of 20 bidders, and their budgets."""
    random = np.random.default_rng(0)
    value = random.lognormal(0, 0.5, (n, 1)) * random.lognormal(0, 0.5, (n, 20))
    value *= random.uniform(0.5, 2, 20)
    cost = value * random.uniform(0.5, 1.5, (n, 20))
    return value, cost, random.uniform(0.2, 1, 20) * cost.mean(axis=0) * n / 20


def ads_model(x, value, cost, budget):
    won = x[:, :-1]
    spend = cp.sum(cp.multiply(cost, won), axis=0)
    return cp.Maximize(cp.sum(cp.multiply(value, won))), [spend <= budget]


def adx_data(first: int | None = None):
    """Return 100,000 impressions' values to 6 advertisers, and their shares (Balseiro, 2014)."""
    values = np.loadtxt(DATA / "adx_values.csv.gz", delimiter=",")
    return values[:first] / values.max(), np.loadtxt(DATA / "adx_shares.txt")


def adx_model(x, values, shares, entropy: float = 0.0):
    total = cp.sum(cp.multiply(values, x[:, :-1]))
    total = total + entropy * cp.sum(cp.entr(x)) if entropy else total
    return cp.Maximize(total), [cp.sum(x[:, :-1], axis=0) <= shares * len(values)]


def jobs_data(n: int):
    """Return the speeds of n jobs on four kinds of machine, as in resalloc's benchmark."""
    random, ends = np.random.RandomState(0), ((0.1, 0.3), (0.1, 0.5), (0.3, 0.8), (0.6, 1.0))
    speeds = np.column_stack([random.uniform(*pair, n).astype(np.float32) for pair in ends])
    return speeds, n * np.array([0.8, 0.1, 0.01, 0.001])


def jobs_model(x, speeds, machines, utility=cp.log):
    speed = cp.sum(cp.multiply(speeds, x[:, :-1]), axis=1)
    return cp.Maximize(cp.sum(utility(speed))), [cp.sum(x[:, :-1], axis=0) <= machines]


#: Each has its data, and its model on a matrix with one 1 in each row, of which the last is idle.
MANY_CHOICES = {
    "ads-1e4": (partial(ads_data, 10**4), ads_model),
    "ads-1e5": (partial(ads_data, 10**5), ads_model),
    "ads-1e6": (partial(ads_data, 10**6), ads_model),
    "adx": (adx_data, adx_model),
    "adx-entropy": (adx_data, partial(adx_model, entropy=0.1)),
    "jobs-1e4": (partial(jobs_data, 10**4), jobs_model),
    "jobs-1e5": (partial(jobs_data, 10**5), jobs_model),
    "jobs-sqrt-1e5": (partial(jobs_data, 10**5), partial(jobs_model, utility=cp.sqrt)),
    "jobs-1e6": (partial(jobs_data, 10**6), jobs_model),
}


def many_choices(model, data):
    rows, columns = data[0].shape
    x = tao.Decision(tao.sets.OneHot((rows, columns + 1)), name="x")
    return tao.Problem(*model(x, *data)), x


def spend_data(slots: int = 50_000):
    """Return the bids of 50 bidders, and their budgets for one slot."""
    random = np.random.default_rng(0)
    bids = random.lognormal(-1, 0.6, (slots, 50)) * random.uniform(0.5, 1.5, 50)
    return bids, random.uniform(0.005, 0.04, 50)


def auction(bids: tao.Signal, limits: np.ndarray, is_money: bool):
    """One bidder or none wins a slot. The limits are on what each pays, or else on its wins."""
    x = tao.Decision(tao.sets.OneHot(len(limits) + 1), name="x")
    paid = tao.average(cp.multiply(bids, x[:-1]))
    return tao.Problem(cp.Maximize(cp.sum(paid)), [(paid if is_money else x[:-1]) <= limits]), x


def fading_data() -> np.ndarray:
    """Return the rates that 20 users could get, in 50,000 slots."""
    gains = np.random.default_rng(0).exponential(size=(50_000, 20))
    return np.log2(1 + 10 ** np.linspace(0, 2, 20) * gains)


def fading(rates: tao.Signal):
    x = tao.Decision(tao.sets.OneHot(rates.size), name="x")
    return tao.Problem(cp.Maximize(cp.sum(cp.log(tao.average(cp.multiply(rates, x)))))), x
