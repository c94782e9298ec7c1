"""Backbone routing: in each slot every demand takes one path, and the busiest link stays light.

Networks and traffic are SNDlib's (Orlowski, Pióro, Tomaszewski and Wessäly, 2010), through the
topohub package. Usage: python examples/routing.py [abilene | germany50 | ...]
"""

import itertools
import sys

import cvxpy as cp
import networkx as nx
import scipy.sparse as sp
import topohub

import cvxtao as tao

PATHS = 3


def link_loads(network: str) -> sp.csr_array:
    """Return the load that each choice (a demand on one of its paths) puts on each link."""
    data = topohub.get(f"sndlib/{network}")
    graph = nx.node_link_graph(data, edges="edges")
    links = {link: row for row, link in enumerate(graph.to_directed().edges)}
    demands = [
        (source, target, volume)
        for source, volumes in data["graph"]["demands"].items()
        for target, volume in volumes.items()
    ]
    loads = sp.dok_array((len(links), PATHS * len(demands)))
    for number, (source, target, volume) in enumerate(demands):
        paths = list(
            itertools.islice(nx.shortest_simple_paths(graph, source, target, "dist"), PATHS)
        )
        for choice, path in enumerate(paths + paths[-1:] * (PATHS - len(paths))):
            for link in itertools.pairwise(path):
                loads[links[link], PATHS * number + choice] = volume
    return loads.tocsr()


def build(loads: sp.csr_array, cost=cp.max) -> tuple[tao.Problem, tao.Decision]:
    route = tao.Decision(tao.sets.OneHot((loads.shape[1] // PATHS, PATHS)), name="route")
    return tao.Problem(cp.Minimize(cost(loads @ cp.vec(route, order="C")))), route


if __name__ == "__main__":
    loads = link_loads(sys.argv[1] if len(sys.argv) > 1 else "abilene")
    problem, route = build(loads)
    print(problem.solve())
    shortest = loads[:, ::PATHS].sum(axis=1).max()
    print(f"\nWith shortest paths alone the busiest link carries {shortest:.7g}.")
