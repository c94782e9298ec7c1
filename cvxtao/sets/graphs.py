"""Decision sets on NetworkX graphs. Each reads its graph once, so later changes do not reach it."""

from __future__ import annotations

from collections import Counter
from functools import cached_property
from typing import Any

import cvxpy as cp
import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra, minimum_spanning_tree

from cvxtao.base.arrays import Array, Indices, Sparse
from cvxtao.base.labels import Axes, usable
from cvxtao.errors import ModelError, OracleError
from cvxtao.oracles.linear import LinearOracle, Polyhedron
from cvxtao.oracles.wide import as_integers, is_ill_scaled
from cvxtao.sets.base import BuiltinSet, is_binary
from cvxtao.sets.formulation import Formulation, Request, Use
from cvxtao.sets.projection import Projection
from cvxtao.sets.unimodular import ZeroOneSet


class _Edges:
    """A graph's edges in their order, between nodes numbered in theirs."""

    def __init__(self, graph: Any, owner: str, *, entries: str = "edges") -> None:
        if not isinstance(graph, nx.Graph):
            raise TypeError(f"{owner} takes a NetworkX graph, not {type(graph).__name__}.")
        self.number = {node: number for number, node in enumerate(graph.nodes)}
        ends = [(self.number[edge[0]], self.number[edge[1]]) for edge in graph.edges]
        self.tails, self.heads = np.array(ends, dtype=np.int32).reshape(-1, 2).T
        self.nodes, self.count = len(self.number), len(ends)
        self.proper = self.tails != self.heads
        names = list(graph.edges if entries == "edges" else graph.nodes)
        self.axes = (usable(names, len(names)),)
        if not (self.count if entries == "edges" else self.nodes):
            raise ModelError(f"The graph of {owner} is empty: it has no {entries}.")

    def simple(self) -> Any:
        """Return the graph without directions, loops or parallel edges."""
        graph = nx.empty_graph(self.nodes)
        graph.add_edges_from(np.column_stack([self.tails, self.heads])[self.proper].tolist())
        return graph

    def incidence(self, head: float) -> Sparse:
        """Return the matrix with a 1 at each edge's tail, and ``head`` at its head."""
        places = np.r_[self.tails, self.heads], np.tile(np.arange(self.count), 2)
        return sp.csr_array((np.repeat([1.0, head], self.count), places), (self.nodes, self.count))

    def cheapest(self, cost: Array) -> Indices:
        """Return the edges by rising cost, without loops, and only the first of parallel ones."""
        order = np.argsort(cost, kind="stable")
        order = order[self.proper[order]]
        low, high = np.sort([self.tails[order], self.heads[order]], axis=0).astype(np.int64)
        firsts = np.unique(low * self.nodes + high, return_index=True)[1]
        return np.asarray(order[np.sort(firsts)])

    def table(self, edges: Indices, values: Any) -> Sparse:
        """Return the adjacency matrix that holds a value for each of these edges."""
        return sp.csr_array((values, (self.tails[edges], self.heads[edges])), (self.nodes,) * 2)


def _at_most_one(matrix: Sparse, allowed: Any, **more: Any) -> Polyhedron:
    rows, upper = matrix.shape[0], allowed.astype(float)
    return Polyhedron(matrix, np.full(rows, -np.inf), np.ones(rows), 0 * upper, upper, **more)


class IndependentSets(ZeroOneSet):
    """Sets of nodes with no edge among them. Entries follow ``list(graph.nodes)``.

    Directions are ignored, and a node with a loop is never chosen.

    Examples
    --------
    >>> IndependentSets(nx.path_graph(3)).argmin([-2, -3, -2])
    array([1., 0., 1.])
    """

    def __init__(self, graph: Any) -> None:
        edges = _Edges(graph, "IndependentSets", entries="nodes")
        self.shape, self._axes = (edges.nodes,), edges.axes
        self._graph = edges.simple()
        self._allowed = ~np.isin(np.arange(edges.nodes), edges.tails[~edges.proper])
        self._is_unimodular = nx.is_bipartite(self._graph)

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        return np.zeros(self.shape), self._allowed.astype(float)

    def _describe(self) -> Polyhedron:
        """Cover the edges with cliques, whose constraints are much tighter than those of edges."""
        graph, covered, cliques = self._graph, set[frozenset[int]](), []
        for edge in graph.edges:
            if frozenset(edge) not in covered:
                clique, common = list(edge), set(graph[edge[0]]) & set(graph[edge[1]])
                while common:
                    clique.append(max(common, key=lambda n: (len(common & set(graph[n])), -n)))
                    common &= set(graph[clique[-1]])
                covered.update(frozenset((a, b)) for a in clique for b in clique)
                cliques.append(clique)
        starts = np.cumsum([0, *map(len, cliques)])
        nodes = np.array([node for clique in cliques for node in clique], dtype=int)
        matrix = sp.csr_array((np.ones(nodes.size), nodes, starts), (len(cliques), len(graph)))
        return _at_most_one(matrix, self._allowed, is_integer=np.ones(self.shape, bool))

    @cached_property
    def _linear(self) -> LinearOracle:
        return LinearOracle(self._region)

    def _program(self) -> Projection | None:
        size = self._allowed.size
        return (
            None
            if self._is_unimodular
            else Projection(self._region, np.arange(size), np.ones(size))
        )

    def _argmin(self, cost: Array) -> Array:
        point = self._linear.solve(np.minimum(cost, 0.0) * self._allowed)
        if isinstance(point, str):
            raise OracleError(f"HiGHS could not find the best independent set: {point}.")
        return point * (cost < 0)


class Matchings(ZeroOneSet):
    """Sets of edges that share no node. Entries follow ``list(graph.edges)``.

    Examples
    --------
    >>> Matchings(nx.path_graph(4)).argmin([-2, -3, -2])
    array([1., 0., 1.])
    """

    def __init__(self, graph: Any) -> None:
        self._edges = _Edges(graph, "Matchings")
        self.shape, self._axes = (self._edges.count,), self._edges.axes
        self._is_unimodular = nx.is_bipartite(self._edges.simple())

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        return np.zeros(self.shape), self._edges.proper.astype(float)

    def _describe(self) -> Polyhedron:
        edges = self._edges
        return _at_most_one(sp.csr_array(edges.incidence(1.0) * edges.proper), edges.proper)

    def _argmin(self, cost: Array) -> Array:
        edges, point = self._edges, np.zeros(cost.size)
        wanted = edges.cheapest(cost)
        wanted = wanted[cost[wanted] < 0]
        graph: Any = nx.Graph()
        # NetworkX is exact only for whole weights.
        if is_ill_scaled(cost):
            weights = as_integers(-cost[wanted])
        else:
            weights = [round(cost[edge] / cost[wanted[0]] * 2**52) for edge in wanted.tolist()]
        for edge, weight in zip(wanted.tolist(), weights, strict=True):
            graph.add_edge(int(edges.tails[edge]), int(edges.heads[edge]), weight=weight, edge=edge)
        point[[graph.edges[pair]["edge"] for pair in nx.max_weight_matching(graph)]] = 1.0
        return point


class SpanningTrees(BuiltinSet):
    """The spanning trees of a connected, undirected graph. Entries follow ``list(graph.edges)``.

    Examples
    --------
    >>> SpanningTrees(nx.cycle_graph(3)).argmin([5, -1, 0])
    array([0., 1., 1.])
    """

    def __init__(self, graph: Any) -> None:
        self._edges = _Edges(graph, "SpanningTrees")
        self.shape, self._axes = (self._edges.count,), self._edges.axes
        if graph.is_directed():
            raise ModelError("SpanningTrees needs an undirected graph. Pass graph.to_undirected().")
        if (parts := nx.number_connected_components(graph)) > 1:
            raise ModelError(
                f"The graph is not connected (it has {parts} parts), so it has no spanning tree "
                "and the set is empty. Add edges, or pass one component."
            )

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value. Every tree has the bridges."""
        edges = self._edges
        pairs = [
            frozenset(pair) for pair in zip(edges.tails.tolist(), edges.heads.tolist(), strict=True)
        ]
        bridges, copies = set(map(frozenset, nx.bridges(edges.simple()))), Counter(pairs)
        return np.array([float(p in bridges and copies[p] == 1) for p in pairs]), edges.proper * 1.0

    def _argmin(self, cost: Array) -> Array:
        order, point = self._edges.cheapest(cost), np.zeros(cost.size)
        # Only the order of the costs matters. As ranks they are positive, and name their edges.
        tree = minimum_spanning_tree(self._edges.table(order, np.arange(1.0, order.size + 1)))
        point[order[tree.data.astype(int) - 1]] = 1.0
        return point

    def _contains(self, point: Array) -> bool:
        chosen = np.flatnonzero(point > 0.5)
        parts = connected_components(self._edges.table(chosen, np.ones(chosen.size)), False)[0]
        return is_binary(point) and chosen.size == self._edges.nodes - 1 and parts == 1

    def _fault(self, point: Array, name: str, axes: Axes) -> str | None:
        if not is_binary(point):
            return None
        if (count := round(point.sum())) != self._edges.nodes - 1:
            return f"{name} has {count} edges, but a spanning tree has {self._edges.nodes - 1}"
        return f"{name} has a cycle, and does not reach every node"

    def _formulate(self, total: cp.Expression, request: Request) -> Formulation | None:
        if request.use is not Use.MEMBER:
            return None
        # The edges connect the graph if the first node can send one unit to each of the others.
        others = self._edges.nodes - 1
        used, flow = cp.Variable(total.size, boolean=True), cp.Variable(total.size)
        supply = np.r_[others, -np.ones(others)] * request.count
        rules = [
            total == used,
            cp.sum(used) == others * request.count,
            cp.abs(flow) <= others * used,
        ]
        return Formulation([*rules, self._edges.incidence(-1.0) @ flow == supply])


class Paths(ZeroOneSet):
    """The paths between two nodes of an acyclic graph. Entries follow ``list(dag.edges)``.

    Examples
    --------
    >>> Paths(nx.DiGraph([("a", "b"), ("a", "c"), ("b", "c")]), "a", "c").argmin([2, 1, -3])
    array([1., 0., 1.])
    """

    def __init__(self, dag: Any, source: Any, target: Any) -> None:
        self._edges = edges = _Edges(dag, "Paths")
        self.shape, self._axes = (edges.count,), edges.axes
        if not dag.is_directed():
            raise ModelError("Paths needs a directed acyclic graph. Give each edge a direction.")
        if not nx.is_directed_acyclic_graph(dag):
            cycle = " -> ".join(repr(edge[0]) for edge in nx.find_cycle(dag))
            raise ModelError(
                f"Paths needs an acyclic graph, but it has the cycle {cycle}. With cycles and "
                "negative costs no fast oracle exists: list candidate paths, and use OneHot."
            )
        for name, node in (("source", source), ("target", target)):
            if node not in dag:
                raise ModelError(f"The {name} {node!r} is not a node of the graph.")
        if not nx.has_path(dag, source, target):
            raise ModelError(f"The set is empty: no path leads from {source!r} to {target!r}.")
        self._source, self._target = edges.number[source], edges.number[target]
        self._depth = np.zeros(edges.nodes)
        for depth, nodes in enumerate(nx.topological_generations(dag)):
            self._depth[[edges.number[node] for node in nodes]] = depth

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value, by counting the paths through it."""
        edges = self._edges
        order = np.argsort(self._depth[edges.tails])
        before, after = np.zeros((2, edges.nodes), dtype=object)
        before[self._source] = after[self._target] = 1
        for early, late in zip(order, order[::-1], strict=True):
            before[edges.heads[early]] += before[edges.tails[early]]
            after[edges.tails[late]] += after[edges.heads[late]]
        through = before[edges.tails] * after[edges.heads]
        return (through == before[self._target]) * 1.0, (through > 0).astype(float)

    def _describe(self) -> Polyhedron:
        nodes = np.arange(self._edges.nodes)
        supply = (nodes == self._source) * 1.0 - (nodes == self._target)
        none = np.zeros(self.shape)
        return Polyhedron(self._edges.incidence(-1.0), supply, supply, none, none + 1)

    def _row_fault(
        self, row: int, total: float, limit: str, chosen: Indices, name: str, axes: Axes
    ) -> str:
        return f"{name} is not one path: it breaks off or forks at {list(self._edges.number)[row]}"

    def _argmin(self, cost: Array) -> Array:
        if is_ill_scaled(cost):
            return self._exact_argmin(cost)
        edges, point = self._edges, np.zeros(cost.size)
        kept = edges.cheapest(cost)
        # Every path gains the same depth, so a toll on depth makes costs positive and keeps order.
        toll = 2 * (self._depth[edges.heads] - self._depth[edges.tails])
        lengths = (cost / (np.abs(cost).max() or 1.0) + toll)[kept]
        table, sources = edges.table(kept, lengths), [self._source]
        previous = dijkstra(table, indices=sources, return_predecessors=True)[1][0]
        node, on_path = self._target, np.zeros(edges.nodes, bool)
        while node != self._source:
            on_path[node], node = True, previous[node]
        heads = edges.heads[kept]
        point[kept[on_path[heads] & (previous[heads] == edges.tails[kept])]] = 1.0
        return point

    def _exact_argmin(self, cost: Array) -> Array:
        """Relax the edges by depth, in whole numbers of any length."""
        tails, heads = self._edges.tails.tolist(), self._edges.heads.tolist()
        lengths, distance, last = as_integers(cost), {self._source: 0}, {}
        for edge in np.argsort(self._depth[self._edges.tails], kind="stable").tolist():
            if tails[edge] in distance:
                head, reached = heads[edge], distance[tails[edge]] + lengths[edge]
                if head not in distance or reached < distance[head]:
                    distance[head], last[head] = reached, edge
        node, point = self._target, np.zeros(cost.size)
        while node != self._source:
            point[last[node]], node = 1.0, tails[last[node]]
        return point
