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

#: Throughputs measured by the Gavel project (Stanford Future Data Systems, MIT licence). The
#: table is not part of this repository: a CSV file with the columns job, k80, p100 and v100.
GPU_TABLE = Path(__file__).parents[3] / "shared" / "data" / "gpu_throughputs.csv"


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
